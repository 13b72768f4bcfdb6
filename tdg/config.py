"""A cohort's settings as one flat record, from a TOML file, flags or a flow's parameters."""

import codecs
import inspect
import json
import os
import posixpath
import re
import tomllib
from collections import abc
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from types import UnionType
from typing import Any, ClassVar, Literal, Self, Union, get_args, get_origin

from pydantic import (
    Field,
    PositiveInt,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from tdg.errors import InputError, suggestion
from tdg.read.options import ReadOptions
from tdg.settings import Checked, Columns, Settings
from tdg.store.amounts import BYTES, SECONDS, amount
from tdg.system import files

TABLES = ("data", "subject_features", "cell_features")  # the settings that name input files
GateMode = Literal["hold", "warn", "off"]
_NAME = re.compile(r"\w([\w .-]{0,62}\w)?")
_TARGET = re.compile(r"env:\w+|block:[\w-]+/[\w-]+|[A-Za-z][\w+.-]*://\S*")
_BACKSLASHES = "Write Windows paths with forward slashes, or in single quotes: 'C:\\data\\a.csv'."


def is_list(annotation: Any) -> bool:
    """Whether a field holds a list, or a list or something else."""
    options = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    return any(get_origin(option) in (tuple, abc.Sequence) for option in options)


class Request(Checked):
    """What a command or a flow is asked to do. A list may be spelled `race,sex`."""

    PATHS: ClassVar[tuple[str, ...]] = (*TABLES, "run", "out", "runs", "cache")
    IGNORED: ClassVar[tuple[str, ...]] = ()  # inherited fields that its flow does not offer

    @model_validator(mode="before")
    @classmethod
    def _as_people_write_them(cls, values: dict[str, Any]) -> dict[str, Any]:
        for key in values:  # first, as a mistyped key would otherwise be reported as a missing one
            if key not in cls.model_fields:
                raise ValueError(f"Unknown setting {key!r}.{suggestion(key, cls.model_fields)}")
        lists = {
            key: [item.strip() for item in value.split(",") if item.strip()]
            for key, value in values.items()
            if isinstance(value, str) and is_list(cls.model_fields[key].annotation)
        }
        return values | lists

    @property
    def title(self) -> str:
        """What to call this work in the names of runs."""
        return name_from(getattr(self, "data", None) or "simulation")

    def anchored(self) -> Self:
        """The same request with absolute paths, so that it means the same in any process."""
        paths = {key: getattr(self, key, None) for key in self.PATHS}
        return self.model_copy(update={k: _each(files.anchor, v) for k, v in paths.items() if v})

    def part(self, kind: type[Checked]) -> Any:
        """The fields that `kind` has, as a `kind`."""
        return kind(**{key: getattr(self, key) for key in kind.model_fields})


def _each(change: Callable[[str], str], paths: str | Sequence[str]) -> str | tuple[str, ...]:
    """One path or several, changed."""
    return change(paths) if isinstance(paths, str) else tuple(map(change, paths))


def input_tables(request: Any) -> list[tuple[str, str]]:
    """(Setting, path) of each table that a request reads."""
    given = ((key, getattr(request, key, None) or ()) for key in TABLES)
    return [
        (k, path) for k, paths in given for path in ([paths] if isinstance(paths, str) else paths)
    ]


class Limited(Request):
    """A request that may be given a time limit."""

    timeout: str | None = Field(
        None, description="Fail a run that takes longer than, say, 2h. Default: no limit."
    )

    @field_validator("timeout", mode="before")
    @classmethod
    def _some_time(cls, given: Any) -> str | None:
        """A bare number counts seconds."""
        if given is None:
            return None
        text = f"{given}s" if re.fullmatch(r"[\d.]+", str(given)) else str(given)
        if amount(_checked_amount(text, SECONDS), SECONDS) <= 0:
            raise ValueError("more than 0s")
        return text

    @property
    def seconds_allowed(self) -> float:
        return amount(self.timeout, SECONDS)


class Placement(Limited):
    """Where work runs and where its results go. None of this changes a number."""

    name: str | None = Field(
        None, description="The cohort's name. Default: the name of the config or data file."
    )
    runs: str = Field("runs", description="The folder that holds <cohort>/<run> folders.")
    out: str | None = Field(None, description="The run folder itself, in place of a new one.")
    overwrite: bool = Field(False, description="Replace an earlier run in `out`.")
    cache: str | None = Field(None, description="The cache folder. Default: cache in TDG_HOME.")
    dask: str | None = Field(
        None, description="Run on Dask: 'local', or a scheduler's address such as tcp://host:8786."
    )

    @field_validator("name")
    @classmethod
    def _one_folder_name(cls, name: str | None) -> str | None:
        if name and not _NAME.fullmatch(name):
            raise ValueError("up to 64 letters or digits, with only '-', '.' or spaces between")
        return name

    @field_validator("dask")
    @classmethod
    def _cluster(cls, dask: str | None) -> str | None:
        if dask and not re.fullmatch(r"local|\S+:\d+", dask):
            raise ValueError("'local', or a scheduler's address such as tcp://host:8786")
        return dask

    @property
    def title(self) -> str:
        return self.name or super().title


class Upkeep(Request):
    """What happens around a refit: the gate, who is told, and what is kept. No number changes."""

    gate: GateMode | None = Field(
        None,
        description="For a refit that is unlike the cohort's current run: hold, warn or off. "
        "Default: hold for a schedule, for a cohort's own deployment and for data that was held "
        "or rolled back before, otherwise warn.",
    )
    notify: str | None = Field(
        None,
        repr=False,
        description="Who is told of a held or failed refit: a webhook or Apprise URL, env:NAME "
        "for a variable that holds one, or block:TYPE/NAME. In Prefect's forms use the last two.",
    )
    keep_runs: PositiveInt | None = Field(
        None, description="After a fit, keep only this many newest runs, and the current one."
    )
    runs_max_age: str | None = Field(
        None, description="After a fit, delete runs older than, say, 90d, but not the current one."
    )
    cache_max_size: str | None = Field(
        None, description="After a fit, prune the cache to this size, such as 5GB."
    )
    cache_max_age: str | None = Field(
        None, description="After a fit, prune cached results unused for, say, 30d."
    )

    @model_validator(mode="before")
    @classmethod
    def _targets(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Not a field's validator, whose message would quote the secret."""
        if (given := values.get("notify")) is None:
            return values
        text = " ".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
        if not all(map(_TARGET.fullmatch, text.split())):
            raise ValueError(
                "The setting 'notify' takes URLs such as https://host/hook or "
                "mailto://user:password@host, env:NAME or block:TYPE/NAME."
            )
        return values | {"notify": text.strip() or None}

    @field_validator("runs_max_age", "cache_max_age", "cache_max_size")
    @classmethod
    def _limit(cls, text: str | None, info: ValidationInfo) -> str | None:
        return _checked_amount(text, BYTES if info.field_name == "cache_max_size" else SECONDS)


class Service(Request):
    """The settings of `tdg serve` that belong to no one cohort."""

    history_max_age: str | None = Field(
        None, description="Delete the server's records of runs older than, say, 90d."
    )

    @field_validator("history_max_age")
    @classmethod
    def _as_prefect_allows(cls, text: str | None) -> str | None:
        if amount(_checked_amount(text, SECONDS), SECONDS) <= SECONDS["h"]:
            raise ValueError("more than 1h")
        return text


def _checked_amount(text: str | None, units: dict[str, int]) -> str | None:
    try:
        amount(text, units)
    except InputError:
        raise ValueError(f"a number and one of {', '.join(units)}") from None
    return text


class SubjectFeatures(Request):
    """A second table, which is joined to the rows by their subject."""

    subject_features: str | None = Field(
        None,
        description="Features with one row for each subject: a table, or PLINK, VCF or HapMap.",
    )


class CellFeatures(Request):
    """Tables that describe levels or cells."""

    cell_features: tuple[str, ...] = Field(
        (),
        description="Tables of what is known of levels or cells, each keyed by group columns. "
        "They may list levels that have no rows.",
    )


class _Data(Request):
    data: str | None = Field(
        None, description="A Parquet file or folder, or a CSV, xlsx, SPSS, Stata, SAS or R file."
    )


class Config(
    Upkeep, ReadOptions, Placement, Settings, CellFeatures, SubjectFeatures, Columns, _Data
):
    """One fit of a cohort."""

    simulate: dict[str, Any] | None = Field(
        None, description="Options of `tdg simulate`, to fit simulated rows when `data` is unset."
    )

    @model_validator(mode="after")
    def _has_rows(self) -> Self:
        if not self.data and self.simulate is None:
            raise ValueError("The setting 'data' is required: the file or folder to read.")
        if self.cell_features and not self.data:
            raise ValueError("The setting 'cell_features' needs 'data'.")
        if self.subject_features and not (self.subject and self.data):
            raise ValueError(
                "The setting 'subject_features' needs 'data', and 'subject': the column that "
                "both tables have."
            )
        self.check_against(self)
        return self


class ScheduledConfig(Config):
    """Everything that a config file may hold."""

    schedule: str | None = Field(None, description="When `tdg serve` refits, as a cron string.")
    timezone: str = Field("UTC", description="The schedule's time zone, such as Europe/Paris.")


def load_config(path: str | None, **overrides: Any) -> ScheduledConfig:
    """The cohort in the TOML file `path`, if any, with `overrides` on top."""
    values = read_toml(path) if path else {}
    try:
        return ScheduledConfig.checked(**values | overrides).anchored()
    except InputError as error:
        raise InputError(f"{path}: {error}" if path else str(error)) from None


def read_toml(path: str) -> dict[str, Any]:
    """A config file's values, its paths made absolute and its name filled in."""
    try:
        values = tomllib.loads(_decode(Path(path).read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        if Path(path).suffix.lower() != ".toml":
            raise InputError(f"{path} is not a TOML config. Pass data with --data.") from None
        hint = f" {_BACKSLASHES}" if re.search(r"\\|hex|Escape", str(error)) else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None

    def anchored(key: str, text: str) -> str:
        if re.search(r"[\x00-\x1f]", text):
            raise InputError(f"{path}: the setting {key!r} holds an escape. {_BACKSLASHES}")
        return files.anchor(text.replace("\\", "/"), Path(path).parent)

    if isinstance(values.get("cell_features"), str):  # one path, whatever commas it has
        values["cell_features"] = [values["cell_features"]]
    for key in Request.PATHS:
        given = values.get(key)
        if isinstance(given, str | list) and all(isinstance(item, str) for item in given):
            values[key] = _each(partial(anchored, key), given)
    return {"name": name_from(path)} | values


def write_toml(path: Path, values: dict[str, Any]) -> None:
    """Write a new config file, with its tables' paths relative to it."""

    def relative(uri: str) -> str:
        return uri if files.is_remote(uri) else Path(os.path.relpath(uri, path.parent)).as_posix()

    values = values | {key: _each(relative, values[key]) for key in TABLES if values.get(key)}
    text = "".join(f"{key} = {_toml(value)}\n" for key, value in values.items() if value)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_toml(key)} = {_toml(item)}' for key, item in value.items())}}}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def name_from(path: str) -> str:
    """A cohort name from a file's name."""
    base = posixpath.basename(path.replace(os.sep, "/").rstrip("/")).removesuffix(".gz")
    return re.sub(r"[^\w.-]+", "-", posixpath.splitext(base)[0])[:64].strip(".-") or "cohort"


def simulation_options(values: dict[str, Any]) -> dict[str, Any]:
    """`values` checked as arguments of `tdg.simulate`, with its defaults filled in."""
    from tdg.simulation import simulate

    parameters = inspect.signature(simulate).parameters
    fields: dict[str, Any] = {key: (p.annotation, p.default) for key, p in parameters.items()}
    return dict(create_model("Simulate", __base__=Request, **fields).checked(**values))

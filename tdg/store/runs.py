"""Run folders: a model's files and a manifest that vouches for each of them."""

import json
import os
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

from pyarrow import fs

from tdg import __version__
from tdg.errors import InputError, listing
from tdg.store.cohorts import MANIFEST, RUN_NAME, CohortFolder
from tdg.system import files, folders

if TYPE_CHECKING:
    from tdg.model.fitted import Model

Manifest = Mapping[str, Any]  # the JSON of manifest.json
Location = str | os.PathLike[str]
_DESCRIBING = ["response", "levels", "rows", "method", "candidates"]  # in any format


@dataclass(frozen=True)
class Run:
    """A finished run folder."""

    uri: str
    manifest: dict[str, Any]

    def read(self, name: str) -> bytes:
        """One of the run's files, checked against the manifest."""
        try:
            data = bytes(files.read_bytes(files.join(self.uri, name)))
        except FileNotFoundError:
            raise _damaged(self.uri, f"{name} is missing") from None
        except PermissionError:
            raise _damaged(self.uri, f"{name} may not be read") from None
        if files.digest(data) != self.manifest["files"].get(name):
            raise _damaged(self.uri, f"{name} does not match its checksum")
        return data

    def verify(self) -> None:
        """Refuse a run if any of its files is missing or damaged."""
        if "evaluation" not in self.manifest:
            self._check_description()
        for name in self.manifest["files"]:
            self.read(name)

    def model(self) -> "Model":
        from tdg.store.model_files import from_files

        if "evaluation" in self.manifest:
            raise InputError(
                f"{self.uri} holds an evaluation, not a model. Fit one with `tdg run`."
            )
        self._check_description()
        return from_files(self.read)

    def _check_description(self) -> None:
        if absent := [key for key in _DESCRIBING if key not in self.manifest]:
            raise _damaged(self.uri, f"{MANIFEST} lacks {listing(absent)}")


def save_model(model: "Model", uri: Location, extra: Mapping[str, Any], *, overwrite: bool) -> None:
    """Write `model` as a run folder without a report, with `extra` fields in its manifest."""
    from tdg.model.summary import summarise
    from tdg.store.model_files import to_files

    manifest = {**manifest_head(), **extra, **summarise(model), "stages": []}
    write_run(files.absolute(uri), to_files(model), manifest, overwrite=overwrite)


def open_run(uri: Location) -> Run:
    """The run folder at `uri`, or the current run of the cohort there."""
    folder = files.absolute(uri)
    present = folders.names(folder)
    if MANIFEST in present:
        return Run(folder, _read_manifest(folder))
    cohort = CohortFolder(folder)
    if current := cohort.current():
        return Run(cohort.path(current), _read_manifest(cohort.path(current)))
    if held := next(cohort.runs(), None):
        raise InputError(
            f"Every run in {folder} was held. Fit the cohort again, or accept one: "
            f"{cohort.promote_command(held)}"
        )
    if (attempt := cohort.last_attempt()) and attempt.failure:
        raise InputError(f"{folder} has no run, and its latest fit failed: {attempt.failure}")
    if folders.UNFINISHED in present:
        raise InputError(f"The run in {folder} was never finished. Run the fit again.")
    if folders.info(folder).type == fs.FileType.NotFound:
        raise InputError(f"There is no run folder {folder}. Give the folder that a fit wrote.")
    raise InputError(
        f"{folder} is not a run folder: it has no {MANIFEST}. "
        "Give the folder that a fit wrote, or runs/<cohort> for that cohort's current run."
    )


def damage(uri: str) -> str | None:
    """Why the run in the folder `uri` cannot be used, if it cannot. This reads all its files."""
    try:
        Run(uri, _read_manifest(uri)).verify()
    except InputError as error:
        return str(error)
    return None


def manifest_head() -> dict[str, Any]:
    """What every manifest starts with."""
    from tdg.store.model_files import FORMAT_VERSION

    created = datetime.now(UTC).isoformat(timespec="seconds")
    return {"format_version": FORMAT_VERSION, "created": created, "versions": versions()}


@cache
def versions() -> dict[str, str]:
    """The versions of everything that can change a number."""
    packages = ("numpy", "scipy", "pyarrow", "scikit-learn", "group-lasso")
    found = {name: metadata.version(name) for name in packages}
    with suppress(metadata.PackageNotFoundError):  # `nonlinear = "auto"` tries it if it is there
        found["lightgbm"] = metadata.version("lightgbm")
    return {"tdg": __version__, "python": platform.python_version(), **found}


def write_run(
    uri: str, contents: Mapping[str, files.Bytes], manifest: Manifest, *, overwrite: bool = False
) -> None:
    """Publish `contents` with `manifest`, which gains their checksums and is written last."""
    check_destination(uri, overwrite=overwrite)
    checksums = {name: files.digest(data) for name, data in contents.items()}
    text = json.dumps({**manifest, "files": checksums}, indent=2, ensure_ascii=False) + "\n"
    try:
        folders.write_folder(uri, {**contents, MANIFEST: text.encode()}, replace=overwrite)
    except FileExistsError:
        raise InputError(f"Something else just wrote to {uri}. Choose another folder.") from None


def check_destination(uri: str, *, overwrite: bool) -> None:
    """Refuse to write a run where it would replace anything but, on request, an earlier run."""
    if folders.info(uri).type == fs.FileType.File:
        raise InputError(f"{uri} is a file. Choose a new or empty folder.")
    present = folders.names(uri)
    if not present or (folders.UNFINISHED in present and MANIFEST not in present):
        return
    if foreign := foreign_files(uri):
        raise InputError(
            f"{uri} holds other files ({listing(sorted(foreign), 3)}), which tdg never replaces. "
            "Choose a new or empty folder."
        )
    if not overwrite:
        raise InputError(
            f"{uri} already holds a run. Choose another folder, or replace the run with "
            "--overwrite (in Python, overwrite=True)."
        )


def foreign_files(uri: str) -> set[str]:
    """What a folder holds beside a run's own files. Without a readable manifest, that is all."""
    try:
        return folders.names(uri) - {MANIFEST, folders.UNFINISHED, *_read_manifest(uri)["files"]}
    except InputError:
        return folders.names(uri)


def _read_manifest(folder: str) -> dict[str, Any]:
    from tdg.store.model_files import FORMAT_VERSION

    try:
        manifest = json.loads(files.read_bytes(files.join(folder, MANIFEST)).to_pybytes())
    except FileNotFoundError:
        raise _damaged(folder, f"{MANIFEST} is missing") from None
    except PermissionError:
        raise _damaged(folder, f"{MANIFEST} may not be read") from None
    except ValueError:
        raise _damaged(folder, f"{MANIFEST} is not valid JSON") from None
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format_version"), int):
        raise _damaged(folder, f"{MANIFEST} has no format_version")
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format_version {manifest['format_version']}, and tdg {__version__} "
            f"reads up to format_version {FORMAT_VERSION}. Upgrade tdg to open it."
        )
    if not isinstance(manifest.get("files"), dict):
        raise _damaged(folder, f"{MANIFEST} lists no files")
    try:
        datetime.fromisoformat(manifest["created"])
    except (KeyError, TypeError, ValueError):
        raise _damaged(folder, f"{MANIFEST} has no valid time") from None
    return manifest


def _damaged(folder: str, problem: str) -> InputError:
    """For a cohort's current run, the error names an intact run to go back to."""
    remedy = "Restore it, or run the fit again."
    cohort, name = CohortFolder.around(folder)
    succession = cohort.succession()
    if RUN_NAME.fullmatch(name) and next(succession, None) == name:
        intact = next((run for run in succession if not damage(cohort.path(run))), None)
        if intact:
            remedy += f" To go back to the newest intact run: {cohort.promote_command(intact)}"
    return InputError(f"The run folder {folder} is damaged: {problem}. {remedy}")

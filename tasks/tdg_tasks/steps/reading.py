"""The step that reads a cohort's data, and never takes changing files for stable ones."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from tdg.config import Config, input_tables, simulation_options
from tdg.encode.alignment import aligned
from tdg.encode.subjects import join, lacked_features
from tdg.errors import InputError, Note, listing
from tdg.fits.cohort import Cohort
from tdg.levels.covering import Reach, label_columns
from tdg.model.fitted import Model
from tdg.read.cell_features import open_cell_features
from tdg.read.options import ReadOptions
from tdg.read.subjects import Linked, open_subjects
from tdg.read.table import input_files, open_table
from tdg.refits.duplicates import with_duplicates
from tdg.settings import Columns, Settings
from tdg.stages import ingest as stage
from tdg.stages.graph import Executor
from tdg.store.cache import Cache
from tdg.store.runs import Run
from tdg.system import files, folders, runtime
from tdg.table.labels import spells_number
from tdg.table.long import lacked_groups, long_table, long_table_advice
from tdg.table.missing import check_columns
from tdg.table.names import Header, matching
from tdg.table.source import Source, from_table
from tdg_tasks.execution.caching import cached
from tdg_tasks.execution.failures import InputChangedError
from tdg_tasks.execution.job import Job, Ref

_REPEATED = Note(
    "Each row of the file is now several rows, which count as independent. Set 'subject' to the "
    "column that names the file's rows, so that errors and intervals allow for that.",
    warning=True,
)
T = TypeVar("T")


class Snapshot:
    """The files of a table at one moment, and their content hashes by relative name."""

    def __init__(self, uri: str, setting: str = "data") -> None:
        self.uri, self.setting = uri, setting
        self._stamps = self._stamp()
        self.hashes = self._hash()

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Raise `InputChangedError`, in place of any other outcome, if a file changes inside."""
        try:
            yield
        except Exception:
            self._check()
            raise
        self._check()

    def _check(self) -> None:
        try:
            # An object store's times are in whole seconds, too coarse to go by alone.
            same = self._stamp() == self._stamps and (
                not files.is_remote(self.uri) or self._hash() == self.hashes
            )
        except FileNotFoundError:
            same = False
        if not same:
            raise InputChangedError(
                f"{self.uri} changed while it was being read. Run again once it is complete."
            )

    def _stamp(self) -> dict[str, tuple[int, ...]]:
        return {uri: _stamp(uri) for uri in input_files(self.uri)}

    def _hash(self) -> dict[str, str]:
        root = files.absolute(self.uri)
        names = [uri.removeprefix(root + "/") for uri in self._stamps]
        if root in self._stamps:  # a file, and perhaps others that belong beside it
            names = [uri.rpartition("/")[2] for uri in self._stamps]
        digests = runtime.current().mapper(files.file_digest, list(self._stamps))
        return dict(zip(names, digests, strict=True))


def _stamp(uri: str) -> tuple[int, ...]:
    if files.is_remote(uri):
        info = folders.info(uri)
        return info.size, info.mtime_ns
    status = Path(uri).stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


@contextmanager
def source_for(
    run: Run,
    model: Model,
    request: Any,
    cache: Cache,
    *,
    has_groups: bool = True,
    every_row: bool = True,
) -> Iterator[Source]:
    """New rows for a stored model. What had to be converted to Parquet is removed afterwards.

    The run's spellings of a missing value always hold. Its other settings for reading describe
    one file, so they are tried only if this one cannot be read without them.

    The request's `subject_features` are joined on. A row whose subject they lack is an error if
    `every_row` is needed, and otherwise left out.
    """
    given = request.part(ReadOptions).model_dump(exclude_defaults=True)
    settings, encoder = run.manifest.get("settings", {}), model.encoder
    stored = {k: v for k, v in settings.items() if k in ReadOptions.model_fields}
    missing = [*dict.fromkeys([*stored.get("missing", ()), *given.get("missing", ())])]
    waves = (stored | given).get("response_columns", ())
    response = getattr(request, "response", None) or encoder.response
    numeric = [*encoder.numeric, *filter(None, [encoder.weight, encoder.outcome.size])]
    if all(map(spells_number, [*encoder.outcome.labels, *encoder.outcome.recode])):
        numeric += [response, *waves]
    given |= {"missing": missing, "numeric": numeric}
    labels = [*encoder.categories, *([] if has_groups else model.groups)]
    table = getattr(request, "subject_features", None)
    subject = getattr(request, "subject", None) or settings.get("subject")
    if table and not subject:
        raise InputError(
            "This run was fitted without 'subject', so no column links the rows to "
            "'subject_features'. Fit it with --subject, or give rows that have the features."
        )
    labels += [subject] if subject else []
    names = {"groups": model.groups if has_groups else [], "labels": labels}

    def read(inherited: dict[str, Any]) -> Source:
        return open_table(request.data, ReadOptions(**inherited | given), folder=folder, **names)

    with cache.scratch() as folder:
        try:
            source = read({})
        except InputError as doubt:
            try:
                source = read(stored)
            except InputError:
                raise doubt from None
        source, features = aligned(source, encoder.variants), None
        if table and subject:
            linked = Linked(source, subject, [*labels, *model.groups], encoder.variants)
            features = open_subjects(table, linked, ReadOptions(**stored | given), folder)
        groups = lacked_groups(model.groups, features.schema.names if features else ())
        present = sorted(matching(waves, source.schema.names))
        if present and lacked_groups(groups, source.schema.names):
            source = long_table(source, present, response, groups, missing)
        if features and subject:
            recode = settings.get("recode")
            source = join(source, features, subject, every_row=every_row, recode=recode)
        elif has_groups and (fitted_with := settings.get("subject_features")):
            _require_features(model, source, fitted_with)
        yield source


@contextmanager
def reach_for(run: Run, model: Model, request: Any, cache: Cache) -> Iterator[Reach]:
    """The request's further `cell_features`, and its `new_levels` or else the run's."""
    settings = run.manifest.get("settings", {})
    options = ReadOptions(**{k: v for k, v in settings.items() if k in ReadOptions.model_fields})
    with cache.scratch() as folder:
        labels = label_columns(model)
        tables = [open_cell_features(uri, labels, options, folder) for uri in request.cell_features]
        asked = getattr(request, "new_levels", None)
        yield Reach(asked or settings.get("new_levels", "error"), tables)


def _require_features(model: Model, source: Source, fitted_with: str) -> None:
    if lacked := lacked_features(model.encoder, source.schema.names):
        raise InputError(
            f"The data lacks the features {listing(lacked, 3)}. The run had a table of subjects, "
            f"{fitted_with}: give that or another with --subject-features."
        )


@contextmanager
def cohort_source(config: Config, cache: Cache, *labels: str) -> Iterator[Source]:
    """A cohort's rows: its data, or else its simulation."""
    if not config.data:
        from tdg.simulation import simulate

        yield from_table(simulate(**simulation_options(config.simulate or {})).table())
        return
    labels = (*labels, *config.categorical, *config.recode, *filter(None, [config.subject]))
    options, waves = config.part(ReadOptions), config.response_columns
    if config.response in config.recode:
        labels = (*labels, *waves)
    measured = filter(None, [config.response, config.weight, config.size])
    options = options.model_copy(update={"numeric": (*config.numeric, *measured, *waves)})
    with cache.scratch() as folder:
        source = open_table(
            config.data, options, groups=config.groups, labels=labels, folder=folder
        )
        names, features = source.schema.names, None
        if config.subject and (table := config.subject_features):
            linked = Linked(source, config.subject, (*labels, *config.groups))
            features = open_subjects(table, linked, options, folder)
        source = _in_long_form(source, config, features.schema.names if features else [])
        if features and config.subject:
            source = join(source, features, config.subject, recode=config.recode)
        labels = (*labels, *config.groups)
        tables = [open_cell_features(uri, labels, options, folder) for uri in config.cell_features]
        source = replace(source, cell_features=tuple(tables))
        names = [*dict.fromkeys([*names, *(n for t in [source, *tables] for n in t.schema.names)])]
        check_columns(options.missing, names)
        Header(names).match(config.numeric, "in 'numeric'")
        yield source


def _in_long_form(source: Source, config: Config, joined: list[str]) -> Source:
    """The data with one column for the response. The columns `joined` will be added to it."""
    response = config.response
    if config.response_columns:
        groups = lacked_groups(config.groups, joined)
        source = long_table(source, config.response_columns, response, groups, config.missing)
        return source if config.subject else replace(source, notes=(*source.notes, _REPEATED))
    is_lacked = response and not matching([response], [*source.schema.names, *joined])
    if is_lacked and (advice := long_table_advice(source.schema, response)):
        raise InputError(f"The data has no column {response!r} (the response). {advice}")
    return source


def _snapshots(request: Any) -> list[Snapshot]:
    return [Snapshot(uri, setting) for setting, uri in input_tables(request)]


def _hashes(snapshots: list[Snapshot]) -> dict[str, str]:
    inputs: dict[str, str] = {}
    for snapshot in snapshots:
        prefix = ""
        while any(prefix + file in inputs for file in snapshot.hashes):
            prefix += f"{snapshot.setting}/"
        inputs |= {prefix + file: digest for file, digest in snapshot.hashes.items()}
    return inputs


def input_hashes(config: Config) -> dict[str, str]:
    """The hash of each file of a cohort's data as it is now, by name."""
    return _hashes(_snapshots(config))


def cached_on_data(job: Job[Any], name: str, read: Callable[[], T], depends_on: object) -> Ref[T]:
    """`cached` for a step that reads the job's data: keyed on its bytes and on how it is read."""
    config, began = job.config, time.perf_counter()
    snapshots = _snapshots(config)
    origin = config.part(ReadOptions).model_dump() if snapshots else config.simulate
    inputs = _hashes(snapshots)
    for snapshot in snapshots:
        read = snapshot.unchanged()(read)
    roles = [list(snapshot.hashes) for snapshot in snapshots]
    ref = cached(job, name, read, depends_on=[origin, roles, depends_on], inputs=inputs or None)
    ref.stages[-1]["seconds"] = round(time.perf_counter() - began, 3)  # hashing counts too
    return ref


def ingest(job: Job[Config]) -> Ref[Cohort]:
    """Read, check and encode the cohort's rows."""
    columns, settings = job.config.part(Columns), job.config.part(Settings)

    def read() -> Cohort:
        with cohort_source(job.config, job.cache) as source:
            return with_duplicates(Executor(settings)(stage.ingest, source, columns), source)

    return cached_on_data(
        job, "ingest", read, [columns.model_dump(), settings.read_by(stage.ingest)]
    )

"""The step that adds predictions to a table, a batch of rows at a time."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
from pydantic import Field

from tdg.config import CellFeatures, Limited, Request, SubjectFeatures, input_tables
from tdg.errors import InputError, Note
from tdg.model.narrowing import narrowed
from tdg.model.predict import Predictor, UnseenLevels
from tdg.read.options import ReadOptions
from tdg.read.write import write_table
from tdg.refits import standing
from tdg.settings import NewLevels
from tdg.store import runs
from tdg.store.cache import Cache
from tdg.store.cohorts import RUN_NAME, CohortFolder
from tdg.system import files, folders, runtime
from tdg.table.names import free_name
from tdg_tasks.steps.reading import reach_for, source_for


class _Prediction(Request):
    run: str = Field(description="A run folder, or runs/<cohort> for that cohort's current run.")
    data: str = Field(description="The rows to predict: a file, or a folder of Parquet files.")
    out: str = Field(description="The file to write: .parquet, .csv or .tsv.")
    columns: tuple[str, ...] = Field(
        (),
        description="The input columns to write, as names or globs. Default: all. With this, "
        "only the features that the model uses are read.",
    )
    interval: float | None = Field(
        None, gt=0, lt=1, description="Add prediction intervals at this level, such as 0.95."
    )
    unseen_levels: UnseenLevels = Field(
        "error", description="For a level never seen in training: stop, or average and flag it."
    )
    new_levels: NewLevels | None = Field(
        None,
        description="For a level of which nothing is known: an error, or predict it as one more "
        "level of the population. Default: as in the run.",
    )


class Prediction(Limited, ReadOptions, CellFeatures, SubjectFeatures, _Prediction):
    """A request for predictions. It is its own job, as nothing about it is cached."""

    @property
    def dask(self) -> None:
        return None

    def check(self) -> runs.Run:
        """The run to predict from, unless the request is bound to fail."""
        run = runs.open_run(self.run)
        out, data = files.absolute(self.out), [files.absolute(uri) for _, uri in input_tables(self)]
        if out in data or out.startswith(tuple(f"{uri}/" for uri in (*data, run.uri))):
            raise InputError(f"{self.out} is in the data or the run folder. Choose another --out.")
        if folders.children(self.out):
            raise InputError(f"{self.out} is a folder. Give --out the name of a file.")
        return run


@dataclass(frozen=True)
class Predicted:
    """`origin` says what the run models, and how old it is."""

    file: str
    run: str
    rows: int
    notes: tuple[Note, ...]
    origin: str


def predict(job: Prediction) -> Predicted:
    """Write the input rows, in order, with their predictions."""
    run = job.check()
    model, cache = run.model(), Cache.at(None)
    with source_for(run, model, job, cache) as source, reach_for(run, model, job, cache) as reach:
        model, said = reach.covering(model, source)
        model = narrowed(model) if job.columns else model
        predictor = Predictor(model, job.interval, job.unseen_levels)
        schema, batches = predictor.table(source, job.columns)
        schema, batches = _signed(run, schema, batches)
        write_table(job.out, schema, _with_progress(batches, source.rows))
    cautions = [Note(text, True) for text in standing.cautions(files.absolute(job.run), run)]
    notes = (*cautions, *source.notes, *said, *predictor.notes)
    return Predicted(job.out, run.uri, source.rows, notes, standing.origin(run.manifest))


def _signed(
    run: runs.Run, schema: pa.Schema, batches: Iterator[pa.RecordBatch]
) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    """A last column names the run. Parquet also keeps its folder and checksums, as metadata."""
    cohort, name = CohortFolder.around(run.uri)
    if RUN_NAME.fullmatch(name):
        name = f"{CohortFolder.around(cohort.uri)[1]}/{name}"
    column = pa.field(free_name("run", schema.names), pa.string())
    record = {"run": run.uri, "created": run.manifest["created"], "files": run.manifest["files"]}
    signed = (batch.append_column(column, pa.repeat(name, batch.num_rows)) for batch in batches)
    return schema.append(column).with_metadata({"tdg": json.dumps(record)}), signed


def _with_progress(batches: Iterator[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    done, report = 0, runtime.current().progress
    for batch in batches:
        yield batch
        done += batch.num_rows
        report(done / max(rows, 1))

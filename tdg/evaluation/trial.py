"""One split: every method and baseline is fitted on its training rows, then predicts its test rows.

The training rows are a table of their own before anything is learned, encoding included.
"""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.tensor import flat_index
from tdg.encode.census import take_census
from tdg.encode.encoder import BATCH_ROWS, BATCH_VALUES, Encoder, located
from tdg.encode.outcome import asked_outcome
from tdg.errors import Note
from tdg.evaluation.errors import Errors
from tdg.evaluation.rivals import Rival, boosting, cell_fits, features, maximin_fit
from tdg.evaluation.splits import Holdout, draw_splits, label_rows
from tdg.evaluation.subset import subset
from tdg.levels.covering import Reach
from tdg.model.fitted import Model
from tdg.model.predict import Predictor, joined_predictions
from tdg.settings import Columns, Settings
from tdg.stages.graph import Executor, Fitted, fit_graph
from tdg.stages.ingest import ingest
from tdg.stages.select import select
from tdg.system import runtime
from tdg.system.progress import progress_between
from tdg.table.names import Header, resolve
from tdg.table.numbers import by_number
from tdg.table.source import Source, from_table
from tdg.transfer.adapt import adapt

LEVEL = 0.95
_ROUNDING = 1e-14  # share of a count that dividing by its exposure may have cost
_LARGE = 1 << 25  # values in a table, from which its encoded rows wait on disk
_LEAST_BATCH = 256  # test rows at a time, as the cost of a wide batch is in its columns
_CHECKED, _READ, _FITTED = 0.2, 0.5, 0.6  # shares of a large split's time, for its progress bar
_one_large_split = threading.Lock()


@dataclass(frozen=True)
class Trial:
    """Each method's `errors` in the test rows of the cells with these `labels`."""

    labels: tuple[tuple[str, ...], ...]
    family: str
    errors: dict[str, Errors]
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class Tested:
    """A batch of test rows, with each method's `predictions` for them.

    `cell` indexes the held-out cells, and `covered` marks the rows inside each method's intervals.
    With a link, `y` and the predictions are per trial or unit of exposure; a row has `size` such.
    """

    cell: Indices
    y: Floats
    w: Floats
    size: Floats
    predictions: dict[str, Floats]
    covered: dict[str, Mask]


@dataclass(frozen=True)
class FittedSplit:
    """The `models` and `rivals` of one split, and the rows of `source` in its `test` mask.

    `encoder` is the whole table's, and `cells` are flat indices by it. The rivals take their
    features from the model `paper`. `names` are the columns to read.
    """

    source: Source
    names: list[str]
    encoder: Encoder
    test: Mask
    cells: Indices
    models: dict[str, Model]
    paper: Model
    rivals: dict[str, Rival]
    notes: tuple[Note, ...]

    @property
    def labels(self) -> tuple[tuple[str, ...], ...]:
        """The levels of each held-out cell."""
        pairs = zip(
            self.encoder.groups, np.unravel_index(self.cells, self.encoder.shape), strict=True
        )
        return tuple(zip(*([group.texts[i] for i in at] for group, at in pairs), strict=True))

    def tested(self) -> Iterator[Tested]:
        for batch in _batches(subset(self.source, self.test), self.names, self.encoder):
            rows, (y, w, size) = from_table(pa.table(batch)), _outcomes(self.encoder, batch)
            cell, outcome = _places(self.encoder, batch, self.cells), self.encoder.outcome
            predictions, covered = {}, {}
            for name, model in self.models.items():
                batches = Predictor(model, LEVEL, "average").batches(rows, [])
                found = joined_predictions([p for _, p in batches])
                # Counts are predicted whole, and a probability's interval is not one for the row.
                per = size if outcome.exposure else 1.0
                predictions[name], whole = found.value / per, y * per
                if outcome.covers_rows:
                    slack = _ROUNDING * np.abs(whole)
                    covered[name] = (found.lower - slack <= whole) & (whole <= found.upper + slack)
            if self.rivals:
                x, levels = features(self.paper, rows)
                predictions |= {name: rival(x, levels, cell) for name, rival in self.rivals.items()}
            yield Tested(cell, y, w, size, predictions, covered)


def run_trial(
    source: Source, columns: Columns, settings: Settings, holdout: Holdout, split: int
) -> Trial | None:
    """None if the split has no row to test. The rows stream; a few bytes of each are held."""
    with _room_for(source):
        if (fitted := fit_split(source, columns, settings, holdout, split)) is None:
            return None
        family, cells = fitted.encoder.outcome.family, len(fitted.cells)
        errors = {name: Errors.zeros(cells) for name in [*fitted.models, *fitted.rivals]}
        done, rows = 0, fitted.test.sum()
        for batch in fitted.tested():
            deviance = fitted.encoder.outcome.distribution.unit_deviance
            pooled = batch.size * deviance(batch.y, batch.predictions["pooled"])
            for name, predicted in batch.predictions.items():
                loss, covered = batch.size * deviance(batch.y, predicted), batch.covered.get(name)
                errors[name].see(batch.cell, batch.y, predicted, batch.w, loss, pooled, covered)
            done += len(batch.y)
            runtime.current().progress(_FITTED + (1 - _FITTED) * done / rows)
    return Trial(fitted.labels, family, errors, fitted.notes)


def fit_split(
    source: Source, columns: Columns, settings: Settings, holdout: Holdout, split: int
) -> FittedSplit | None:
    """Every method and baseline, fitted without the split's test rows. None if it has none."""
    if holdout.subject:
        subject = Header(source.schema.names).find(holdout.subject, "the subject")
        holdout = holdout.model_copy(update={"subject": subject})
        columns = columns.model_copy(update={"exclude": (*columns.exclude, subject)})
    with progress_between(0, _CHECKED):
        encoder, notes = _checked(source, columns, settings, thoroughly=split == 0)
    asked, columns = columns, resolve(columns, source)  # the first may name features of levels
    train, test, kept, cells = _divided(source, encoder, holdout, settings.random_state, split)
    if not test.any():
        return None
    used = [*encoder.roles, *columns.features, *columns.categorical, *columns.recode]
    names, outcome = list(dict.fromkeys(used)), encoder.outcome
    rivals: dict[str, Rival] = {}
    if holdout.has_new_levels:
        settings = settings.model_copy(update={"new_levels": "predict"})
    models, paper = _fit(subset(source, train), asked, settings)
    reach, tested = Reach(settings.new_levels), subset(source, test)
    models = {name: reach.covering(model, tested)[0] for name, model in models.items()}
    is_least_squares = outcome.distribution.is_linear  # as the paper's baselines are
    if is_least_squares:
        rivals["maximin"] = maximin_fit(paper)
    if kept.any():
        batches = list(_batches(subset(source, kept), names, encoder))
        target = from_table(pa.Table.from_batches(batches))
        with runtime.using(progress=lambda _: None):
            for name in ("auto", "spectral"):
                models[f"{name} + transfer"] = adapt(
                    models[name], target, columns.response, columns.weight, settings.random_state
                )
        if is_least_squares:
            whole = pa.concat_batches(batches)
            (y, w, _), cell = _outcomes(encoder, whole), _places(encoder, whole, cells)
            rivals |= cell_fits(paper, features(paper.model, target)[0], y, w, cell, len(cells))
    if boosted := boosting(paper.model, source, train):
        rivals["boosting"], notes = boosted[0], [*notes, *boosted[1]]
    if not holdout.has_new_levels and paper.statistics.encoder.shape != encoder.shape:
        text = "A level is only in held-out rows. Without transfer it gets the average."
        notes.append(Note(text, True))
    return FittedSplit(
        source, names, encoder, test, cells, models, paper.model, rivals, tuple(notes)
    )


@contextmanager
def _room_for(source: Source) -> Iterator[None]:
    """A large table gets temporary disk, and a process one such split at a time.

    Its passes keep the cores busy by themselves, so a second split would only double the memory.
    """
    is_large = source.rows * len(source.schema) > _LARGE
    with (
        _one_large_split if is_large else nullcontext(),
        tempfile.TemporaryDirectory() if is_large else nullcontext() as shelf,
        runtime.using(shelf=shelf, mapper=runtime.threaded),
    ):
        yield


def _checked(
    source: Source, columns: Columns, settings: Settings, *, thoroughly: bool
) -> tuple[Encoder, list[Note]]:
    """The whole table's encoder and warnings. One split checks the values, for all of them."""
    if thoroughly:
        cohort = ingest(settings, source, columns)
        return cohort.encoder, [note for note in cohort.notes if note.warning]
    census = take_census(source, columns, outcome=asked_outcome(settings, columns))
    return census.encoder, [note for note in census.notes if note.warning]


def _divided(
    source: Source, encoder: Encoder, holdout: Holdout, seed: int, split: int
) -> tuple[Mask, Mask, Mask, Indices]:
    """Masks of the rows to train on, to test, and to keep for transfer; and the cells held out."""

    def batches() -> Iterator[tuple[pa.RecordBatch, Mask]]:
        names = list(dict.fromkeys([*encoder.roles, *filter(None, [holdout.subject])]))
        for piece in source.pieces:
            for batch, where in located(piece, names, BATCH_ROWS):
                y, w = encoder.outcomes(batch, where)
                yield batch, ~np.isnan(y) & (w > 0)

    labels = label_rows(batches(), encoder, holdout.subject)
    train, test = labels.sides(draw_splits(labels, encoder, holdout, seed)[split])
    cell, kept = labels.cell[test].astype(np.intp), np.zeros(len(test), bool)
    kept[test] = _kept(cell, holdout.target_rows, seed)
    return train, test & ~kept, kept, labels.observed[np.unique(cell)]


def _batches(source: Source, names: list[str], encoder: Encoder) -> Iterator[pa.RecordBatch]:
    rows = int(np.clip(BATCH_VALUES // max(len(encoder.origins), 1), _LEAST_BATCH, BATCH_ROWS))
    return (batch for piece in source.pieces for batch in piece.read(names, rows))


def _outcomes(encoder: Encoder, batch: pa.RecordBatch) -> tuple[Floats, Floats, Floats]:
    """The response in its own units, the weights, and the trials or exposures."""
    y, w = encoder.outcomes(batch, by_number)
    return encoder.outcome.distribution.from_fit(y), w, encoder.outcome.sizes(batch, by_number)


def _places(encoder: Encoder, batch: pa.RecordBatch, cells: Indices) -> Indices:
    """Each row's place among the sorted flat `cells`."""
    return np.asarray(np.searchsorted(cells, flat_index(encoder.levels(batch), encoder.shape)))


def _kept(cell: Indices, target_rows: int, seed: int) -> Mask:
    """The rows of each held-out cell that the transfer methods may see."""
    kept, rng = np.zeros(len(cell), bool), np.random.default_rng(seed)
    for number in np.unique(cell) if target_rows else ():
        rows = np.flatnonzero(cell == number)
        kept[rng.permutation(rows)[: min(target_rows, len(rows) // 2)]] = True
    return kept


def _fit(training: Source, columns: Columns, settings: Settings) -> tuple[dict[str, Model], Fitted]:
    """Every method's model, and the paper's stages for its baselines. `auto` fits the others."""

    def executor(method: str, **others: str) -> Executor:
        return Executor(settings.model_copy(update={"method": method, **others}))

    with progress_between(_CHECKED, _READ):
        cohort, groups = executor("auto")(ingest, training, columns), len(columns.groups)
    with runtime.using(progress=lambda _: None):
        stack = fit_graph(executor("auto"), cohort, groups)
        paper = fit_graph(executor("spectral", nonlinear="none"), cohort, groups)
        alone = {
            name: executor(name)(select, stack.statistics, stack.spectral, *stack.fits)
            for name in ("refined", "additive", "pooled")
        }
    return {"auto": stack.model, **alone, "spectral": paper.model}, paper

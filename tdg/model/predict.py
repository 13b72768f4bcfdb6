"""Predictions for rows, a batch at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
import pyarrow as pa
from scipy import sparse

from tdg.algebra.arrays import Array, Floats, Indices, Mask, Matrix, as_dense
from tdg.algebra.tensor import every_cell, flat_index, unfold
from tdg.checks.shifts import Shifts
from tdg.encode.encoder import BATCH_VALUES, Encoder, Unseen, located
from tdg.encode.subjects import JoinedPiece
from tdg.errors import InputError, Note, count, suggestion
from tdg.model.fitted import Model
from tdg.model.flags import Flags
from tdg.model.parts import SLOPE_PARTS, Part
from tdg.model.regressors import Regressors, row_products
from tdg.model.status import NEW_LEVEL, UNIDENTIFIED, WEAK
from tdg.model.subject_effects import KnownSubjects, OwnEffect
from tdg.table.frames import MatrixPiece
from tdg.table.labels import MISSING, label_text
from tdg.table.names import Header, free_name
from tdg.table.numbers import Where, numbers, refuse_infinite
from tdg.table.source import Piece, Source

UnseenLevels = Literal["error", "average"]
AVERAGED = "unseen level"
_WIDE_ROWS = 1_024  # in a batch of wide data, as Arrow spends microseconds on each column of each
_WIDE_VALUES = 1 << 26  # at most in such a batch: a quarter of a gigabyte as float32
_SHORT_LABEL = 4  # letters; a year or a code is always near another, so none is suggested


@dataclass(frozen=True)
class Predictions:
    """Means in the response's units. Without a level, the bounds are the means too.

    `subject_effect` is what a known subject has added, in the coefficients' units, and else NaN.
    """

    value: Floats
    lower: Floats
    upper: Floats
    status: Array
    subject_effect: Floats


def joined_predictions(batches: Sequence[Predictions]) -> Predictions:
    each = ([getattr(batch, key.name) for batch in batches] for key in fields(Predictions))
    return Predictions(*(np.concatenate([np.empty(0), *parts]) for parts in each))


@dataclass
class Predictor:
    """Applies a model to batches of rows, and counts what is worth telling afterwards."""

    model: Model
    level: float | None = None
    unseen_levels: UnseenLevels = "error"
    _statuses: Counter[str] = field(default_factory=Counter)
    unseen: Unseen = field(default_factory=dict)  # for `Encoder.batches` to fill in

    @cached_property
    def _flags(self) -> Flags:
        return Flags(self.model.encoder)

    @cached_property
    def _shifts(self) -> Shifts:
        return Shifts(self.model.encoder.profiles, self.model.fill)

    @cached_property
    def _subjects(self) -> KnownSubjects:
        return KnownSubjects(self.model.subject_effects, self.model.encoder.groups, self.model.rows)

    def batches(
        self, source: Source, keep: list[str]
    ) -> Iterator[tuple[pa.RecordBatch, Predictions]]:
        """Each batch of the distinct columns `keep`, with its predictions."""
        encoder = spelled_as(self.model.encoder, source.schema.names)
        exposure = encoder.outcome.exposure
        exposure = exposure and Header(source.schema.names).find(exposure, "the exposure")
        roles = filter(None, [exposure, self._subjects.find_column(source.schema.names)])
        others = list(dict.fromkeys([*keep, *encoder.group_names, *roles]))
        for piece in source.pieces:
            for batch, x, where in self._encoded(encoder, piece, others):
                levels = encoder.levels(batch)
                if levels.min() < 0 and self.unseen_levels == "error":
                    raise unknown_level(encoder, batch, levels, where)
                size = _exposures(batch, exposure, where) if exposure else 1.0
                regressors = self.regressors(x, levels, where)
                selected = partial(regressors.standardised, self.model.uncertainty.columns)
                own = self._subjects.of(batch, levels, selected)
                found = self._predict(levels, x, regressors, size, own)
                yield batch.select(range(len(keep))), found
                del batch, x, regressors, selected  # before the next are read

    def _encoded(
        self, encoder: Encoder, piece: Piece, others: list[str]
    ) -> Iterator[tuple[pa.RecordBatch, Matrix, Where]]:
        """`Encoder.batches`, but with more rows at a time where the table is wide."""
        width = len(encoder.origins) + len(others)
        is_joined = isinstance(piece, JoinedPiece) and piece.columns.isdisjoint(others)
        if isinstance(piece, MatrixPiece) or is_joined or width * _WIDE_ROWS <= BATCH_VALUES:
            yield from encoder.batches(piece, others, self.unseen)
            return
        names = list(dict.fromkeys([*others, *encoder.features]))
        rows = int(np.clip(_WIDE_VALUES // max(len(names), len(encoder.origins)), 1, _WIDE_ROWS))
        for batch, where in located(piece, names, rows):
            yield batch, encoder.matrix(batch, where, self.unseen), where

    def regressors(self, x: Matrix, levels: Indices, where: Where) -> Regressors:
        """What a cell's coefficient vector multiplies. Doubtful values are flagged."""
        model, centre = self.model, self.model.scaling.centre[:-1]
        if model.encoder.derived:
            return Regressors(model, self.centred(as_dense(x), levels, where), 0 * centre)
        if not sparse.issparse(x):
            return Regressors(model, x, centre, self._checked(x, where) is not None)
        if not np.isfinite(x.data).all():
            raise InputError("The sparse matrix holds NaN or infinity. Fill them first.")
        self._flags.check(x, None, {}, where)
        return Regressors(model, x, centre)

    def _checked(self, x: Floats, where: Where) -> Mask | None:
        """Flag the doubtful values, and return the mask of the missing ones if there are any."""
        gaps = None
        if x.dtype.kind == "f" and not np.isfinite(x.sum(dtype=float)):
            refuse_infinite(x, self.model.encoder.terms, where)
            gaps = np.isnan(x)
        self._flags.check(x, gaps, self.unseen, where)
        self._shifts.see(x)
        return gaps

    def filled(self, x: Floats, where: Where) -> Floats:
        """Encoded features with their missing values filled. Doubtful ones are flagged."""
        gaps = self._checked(x, where)
        return x if gaps is None else np.where(gaps, self.model.fill[: x.shape[1]], x)

    def centred(self, x: Floats, levels: Indices, where: Where) -> Floats:
        """All p features, the derived ones too, less their pooled centre."""
        x, derived = self.filled(x, where), self.model.encoder.derived
        return np.asarray(
            (derived.extended(x, levels) if derived else x) - self.model.scaling.centre[:-1]
        )

    def _predict(
        self,
        levels: Indices,
        x: Matrix,
        regressors: Regressors,
        size: Floats | float,
        own: OwnEffect,
    ) -> Predictions:
        model, errors = self.model, self.model.uncertainty
        shape, known = model.encoder.shape, np.maximum(levels, 0)
        flat = flat_index(known, shape)
        _, first, index = np.unique(flat, return_index=True, return_inverse=True)
        vectors = model.coefficients.at(known[first])
        value = regressors.times(vectors, index) + own.shift
        status = np.array(model.status.statuses, dtype=object)[model.status.index.flat[flat]]
        noise, variance = errors.noise.flat[flat], errors.variance.reshape(-1, len(Part))[flat]
        mean, between = model.response(value, flat, own.share)[0], np.zeros(len(value))
        for pattern in np.unique(np.maximum(levels[levels.min(axis=1) < 0], -1), axis=0):
            rows = (np.maximum(levels, -1) == pattern).all(axis=1)
            cells = every_cell(np.where(pattern < 0, shape, 1).tolist()) + np.maximum(pattern, 0)
            completed = model.coefficients.completed(cells)
            each = regressors[rows] @ completed.T + own.shift[rows, None]
            index[rows], vectors = len(vectors), np.vstack([vectors, completed.mean(axis=0)])
            # A new level is one more draw from the levels seen, whose mean is itself uncertain.
            between[rows] = each.var(axis=1) * (len(cells) + 1) / max(len(cells) - 1, 1)
            mean[rows] = model.response(each, flat_index(cells, shape), own.share[rows, None])[
                0
            ].mean(axis=1)
            value[rows], status[rows] = each.mean(axis=1), AVERAGED
            noise[rows], variance[rows] = (
                errors.noise[tuple(cells.T)].mean(),
                errors.unseen_variance,
            )
        self._statuses.update(status.tolist())
        mean = mean * size
        effect = np.where(own.known, own.shift * model.scaling.scale[-1], np.nan)
        if self.level is None:
            return Predictions(mean, mean, mean, status, effect)
        errors_by_part = variance * errors.leverage(regressors.standardised(errors.columns))
        # With a link, the family supplies a row's noise, or the interval is for a probability.
        within = errors_by_part[:, SLOPE_PARTS].sum(axis=1) + noise * (
            not model.encoder.outcome.has_link
        )
        observed = (model.rows.flat[flat] > 0) & (levels.min(axis=1) >= 0)
        within += np.take(errors.background, observed.astype(int))
        within = within + own.error if model.encoder.outcome.has_link else within * own.share
        total = (
            errors.spread.at(value - own.shift) * within
            + errors_by_part[:, Part.INTERCEPT]
            + between
        )
        total += _filled_variance(model, x, vectors, index, variance)
        if (boosting := model.encoder.derived.variance) and not model.encoder.outcome.covers_rows:
            # An interval for a row has the trees' error in its noise. One for a mean has not.
            slope = model.coefficients.slopes(vectors, np.array([len(model.fill) - 1]))[index, 0]
            # A slope s under one is shrunk for that error, and leaves the share s of it, not s².
            slope = np.abs(slope / model.scaling.scale[-2])
            total += boosting * slope * np.maximum(slope, 1)
        centre, unit = model.scaling.centre[-1], model.scaling.scale[-1]
        margin = unit * np.sqrt(total) * self._multiplier(self.level, known, observed, status)
        dispersion = np.where(own.known, own.dispersion, errors.dispersion)
        bounds = model.encoder.outcome.interval(
            centre + unit * value, margin, mean, self.level, dispersion
        )
        return Predictions(mean, *bounds, status, effect)

    def _multiplier(self, level: float, cells: Indices, observed: Mask, status: Array) -> Floats:
        """Each interval's half-width in deviations. A new level has that of its group column."""
        model, of_levels = self.model, np.zeros(len(cells))
        for outlook in model.outlooks if (is_new := status == NEW_LEVEL).any() else ():
            lacks_rows = unfold(model.rows, outlook.mode).sum(axis=1)[cells[:, outlook.mode]] == 0
            own = outlook.calibration.multiplier(level) * (is_new & lacks_rows)
            of_levels = np.maximum(of_levels, own)
        return np.where(of_levels > 0, of_levels, model.uncertainty.multiplier(level, observed))

    @property
    def notes(self) -> list[Note]:
        notes = [
            Note(f"{count(rows, 'row')} in cells that are {status}.", True)
            for status in (WEAK, UNIDENTIFIED)
            if (rows := self._statuses[status])
        ]
        if rows := self._statuses[NEW_LEVEL]:
            notes.append(Note(f"{count(rows, 'row')} in levels that have no rows in the fit."))
        if rows := self._statuses[AVERAGED]:
            text = f"{count(rows, 'row')} with a missing or unseen level"
            notes.append(Note(f"{text} got the average over the known levels.", True))
        return notes + self._subjects.notes + self._flags.notes + self._shifts.notes

    def table(
        self, source: Source, columns: Sequence[str] = ()
    ) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
        """The schema and the batches of the input rows, followed by the columns that tdg adds.

        Of the input, the names or globs `columns` are kept; without any, all but joined features.
        """
        names = source.schema.names
        spelled_as(self.model.encoder, names)
        if columns:
            chosen = Header(names).match(columns, "in 'columns'")
            names = [name for name in names if name in chosen]
        else:
            names = source.own_columns
        numeric = ["prediction", *(["lower", "upper"] if self.level else [])]
        added = dict.fromkeys(numeric, pa.float64()) | {"status": pa.string(), "flags": pa.string()}
        added |= {"subject_effect": pa.float64()} if self.model.subject_effects else {}
        appended = [(free_name(name, names), kind) for name, kind in added.items()]
        schema = pa.schema([*map(source.schema.field, names), *appended])

        def extended() -> Iterator[pa.RecordBatch]:
            for batch, found in self.batches(source, names):
                value, ends = found.value, [found.lower, found.upper] if self.level else []
                flags, is_new = self._flags.texts(len(value)), found.status == NEW_LEVEL
                flags[is_new] = [f"{NEW_LEVEL}; {text}".strip("; ") for text in flags[is_new]]
                texts = found.status, flags
                own = [pa.array(found.subject_effect, from_pandas=True)]
                each = [value, *ends, *texts, *(own if self.model.subject_effects else [])]
                for (name, kind), values in zip(appended, each, strict=True):
                    batch = batch.append_column(name, pa.array(values, kind))
                yield batch

        return schema, extended()


def _exposures(batch: pa.RecordBatch, name: str, where: Where) -> Floats:
    size = numbers(batch[name], name, where).astype(float)
    if not (is_valid := np.isfinite(size) & (size >= 0)).all():
        place = where(int(is_valid.argmin()))
        raise InputError(
            f"The exposure {name!r} is missing or negative in {place}. For a rate, give 1."
        )
    return size


def _filled_variance(
    model: Model, x: Matrix, vectors: Floats, index: Indices, variance: Floats
) -> Floats | float:
    """β_M' Σ β_M + Σ_{j in M} Var(β_j) Σ_jj for each row's missing features M, standardised.

    Σ is the features' covariance in training, and diagonal where the profiles hold no correlation.
    A row has the coefficients `vectors` at its `index`, and they have its row of `variance`.
    """
    profiles, errors = model.encoder.profiles, model.uncertainty
    if not profiles or sparse.issparse(x) or x.dtype.kind != "f" or not (gaps := np.isnan(x)).any():
        return 0.0
    columns = np.flatnonzero(gaps.any(axis=0))
    spread, missing = profiles.deviation[columns] / model.scaling.scale[columns], gaps[:, columns]
    effects = model.coefficients.slopes(vectors, columns) * spread
    _, here, there = np.intersect1d(columns, profiles.correlated, return_indices=True)
    between = profiles.correlation[np.ix_(there, there)] - np.eye(len(there))
    related = effects[:, here][index] * missing[:, here]
    total = row_products(missing, None, effects**2, index) + np.vecdot(related @ between, related)
    _, here, there = np.intersect1d(columns, errors.columns, return_indices=True)
    slope_variance = variance[:, errors.parts] @ np.square(errors.transform[1 + there]).T
    if model.encoder.derived:  # a feature acts through these too, in ways that slopes do not show
        share = gaps.mean(axis=1)
        derived = np.arange(gaps.shape[1], len(model.fill))
        total += share * np.square(model.coefficients.slopes(vectors, derived)).sum(axis=1)[index]
    return np.asarray(
        np.maximum(total, 0) + (slope_variance * missing[:, here]) @ spread[here] ** 2
    )


def spelled_as(encoder: Encoder, names: list[str], *, groups: bool = True) -> Encoder:
    """The encoder for a table whose column names may differ in case or outer spaces."""
    header = Header(names)
    if groups:
        spelled = (replace(g, name=header.find(g.name, "a group column")) for g in encoder.groups)
        encoder = replace(encoder, groups=tuple(spelled))
    found = {name: header.find(name, "a feature of the model") for name in encoder.features}
    return replace(
        encoder,
        features=tuple(found.values()),
        categories={found[name]: category for name, category in encoder.categories.items()},
        widths={found[name]: width for name, width in encoder.widths.items()},
        kinds={found[name]: kind for name, kind in encoder.kinds.items()},
        variants=encoder.variants.renamed(found),
    )


def unknown_level(
    encoder: Encoder,
    batch: pa.RecordBatch,
    levels: Indices,
    where: Where,
    *,
    can_average: bool = True,
) -> InputError:
    row, mode = np.argwhere(levels < 0)[0].tolist()
    labels = encoder.groups[mode]
    fallback = "set unseen_levels to 'average' (--unseen-levels average) for a flagged guess"
    fallback = fallback if can_average else "leave those rows out"
    if levels[row, mode] == MISSING:
        return InputError(f"{labels.name!r} is missing in {where(row)}. Fill it in, or {fallback}.")
    text = label_text(batch[labels.name][row].as_py()) or ""
    hint = suggestion(text, labels.texts) if len(text) > _SHORT_LABEL else ""
    return InputError(
        f"The level {text!r} of {labels.name!r} ({where(row)}) was never seen in training.{hint} "
        "To predict it, describe it in 'cell_features', list its column in 'ordered' when you fit, "
        f"or set new_levels to 'predict'. Or use transfer with a few of its rows, or {fallback}."
    )

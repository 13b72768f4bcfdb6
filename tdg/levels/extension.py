"""A model with more levels than it was fitted on."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.tensor import mode_dot
from tdg.encode.cell_table import CellTable
from tdg.encode.encoder import Encoder
from tdg.errors import InputError, count, listing
from tdg.levels.kriging import Kriging
from tdg.levels.outlook import neighbours_of, outlook_of
from tdg.model.fitted import Model
from tdg.model.outlook import Outlook
from tdg.model.parts import Part
from tdg.model.status import NEW_LEVEL, of_level
from tdg.model.uncertainty import Correlation, Uncertainty
from tdg.system import limits


def with_new_levels(model: Model, texts: Mapping[int, Sequence[str]]) -> Model:
    """The model with these levels of each group column too. Its other cells stay as they are.

    A level is predicted without those features that the tables do not give it. Their mean in
    their place would claim to know that the level is an average one.
    """
    fitted, tables = model, model.encoder.tables
    for mode in sorted(mode for mode, new in texts.items() if new):
        _refuse_unplaced(model.encoder, mode, texts[mode])
        whole = fitted.outlook(mode) or outlook_of(fitted, mode)
        for lacked, alike in lacked_terms(fitted.encoder, mode, texts[mode]).items():
            known, outlook = _without(tables, lacked), whole
            if lacked:
                outlook = _no_surer(outlook_of(_with_tables(fitted, known), mode), whole)
            model = _predicted(*_widened(_with_tables(model, known), mode, alike), outlook)
        model = replace(model, outlooks=(*(o for o in model.outlooks if o.mode != mode), whole))
    return _with_tables(model, tables)


def lacked_terms(
    encoder: Encoder, mode: int, texts: Sequence[str]
) -> dict[tuple[str, ...], list[str]]:
    """New levels of a group column, by the terms of `cell_features` that have no value for them."""
    labels, found = encoder.groups[mode].with_levels(list(texts)), defaultdict(list)
    tables = [table for table in encoder.tables if not table.is_merged]
    terms = [term for table in tables for term in table.terms]
    each = (~table.known_of(labels, mode) & (table.scale > 0) for table in tables)
    lacks = np.hstack([np.empty((len(labels), 0), bool), *each])
    for text in texts:
        found[tuple(compress(terms, lacks[labels.code(text)]))].append(text)
    return dict(found)


def _without(tables: Sequence[CellTable], terms: Sequence[str]) -> tuple[CellTable, ...]:
    """A term without a scale has no part in any covariance."""
    each = (replace(t, scale=t.scale * [term not in terms for term in t.terms]) for t in tables)
    return tuple(table for table in each if table.scale.any() or not terms)


def _with_tables(model: Model, tables: tuple[CellTable, ...]) -> Model:
    return replace(model, encoder=replace(model.encoder, tables=tables))


def _no_surer(partial: Outlook, whole: Outlook) -> Outlook:
    """An outlook from some features, with at least the errors that were measured with all."""
    shared, own = np.maximum(partial.shared, whole.shared), np.maximum(partial.own, whole.own)
    return replace(partial, shared=shared, own=own, noise=whole.noise)


def listed_levels(model: Model) -> dict[int, list[str]]:
    """The levels that the model's tables and orders name, and that it lacks.

    Where they spell one in different cases, the first spelling stands.
    """
    encoder = model.encoder
    lists: list[tuple[int, Sequence[str]]] = [(o.mode, o.labels) for o in encoder.orders]
    for table in encoder.tables:
        lists += zip(table.modes, zip(*table.keys, strict=True), strict=True)
    named: dict[int, set[str]] = {mode: set() for mode in range(len(encoder.groups))}
    for mode, texts in lists:
        labels, earlier = encoder.groups[mode], {text.casefold() for text in named[mode]}
        named[mode] |= {t for t in texts if labels.code(t) < 0 and t.casefold() not in earlier}
    return {mode: sorted(texts) for mode, texts in named.items()}


def _refuse_unplaced(encoder: Encoder, mode: int, texts: Sequence[str]) -> None:
    """A new level of an ordered column needs a place of its own in that order."""
    labels, order = encoder.groups[mode], encoder.order(mode)
    if order is None:
        return
    taken = set(order.positions(labels.texts))
    for text, position in zip(texts, order.positions(texts), strict=True):
        if np.isnan(position) or position in taken:
            raise InputError(
                f"{text!r} has no place of its own in the order of {labels.name!r}, whose levels "
                f"look like {listing(labels.texts[:3])}. Write it likewise, or fit with the whole "
                "order stated in 'ordered'."
            )
        taken.add(position)


def _widened(model: Model, mode: int, texts: list[str]) -> tuple[Model, Indices]:
    """With room for new levels, which are the average one for now; and their indices."""
    old, errors = model.encoder.groups[mode], model.uncertainty
    labels = old.with_levels(texts)
    groups = tuple(labels if group is old else group for group in model.encoder.groups)
    limits.check_levels(model.groups, list(map(len, groups)))
    moved = np.array([labels.code(text) for text in old.texts])
    kept = np.eye(len(labels))[:, moved]
    mixing = np.where(kept.any(axis=1, keepdims=True), kept, 1 / len(old))
    cells = model.coefficients.cells.copy()
    cells[:, mode] = moved[cells[:, mode]]
    uncertainty = replace(
        errors,
        variance=mode_dot(errors.variance, kept.T, mode),
        noise=mode_dot(errors.noise, kept.T, mode),
        correlation=errors.correlation
        and errors.correlation.mapped(lambda root: mode_dot(root, kept.T, mode)),
    )
    derived = model.encoder.derived.with_levels(model.rows.shape, mode, len(labels), moved)
    widened = replace(
        model,
        encoder=replace(model.encoder, groups=groups, derived=derived),
        rows=mode_dot(model.rows, kept.T, mode).astype(int),
        coefficients=replace(model.coefficients.remixed(mode, mixing), cells=cells),
        uncertainty=uncertainty,
        status=replace(model.status, index=model.status.index.take(kept.argmax(axis=1), mode)),
    )
    return widened, np.flatnonzero(~kept.any(axis=1))


def _predicted(model: Model, new: Indices, outlook: Outlook) -> Model:
    """With the coefficients, variances and status of the `new` levels' cells."""
    coefficients, neighbours = model.coefficients, neighbours_of(model, outlook.mode)
    mask = of_level(model.rows.shape, outlook.mode, new)
    cells = np.argwhere(mask)
    remedy = "Predict fewer new levels at a time."
    limits.check_memory(32 * len(cells) * coefficients.own.shape[1], "The new levels", remedy)
    vectors = neighbours.vectors(coefficients, (outlook.intercept, outlook.slopes), cells)
    own = vectors - coefficients.completed(cells)
    own[np.abs(own) < 1e-14] = 0.0  # rounding error, which would count as support
    coefficients = replace(
        coefficients,
        cells=np.vstack([coefficients.cells, cells]),
        own=np.vstack([coefficients.own, own]),
    )
    return replace(
        model,
        coefficients=coefficients,
        uncertainty=_uncertainty(model, neighbours.kriging, outlook, new, mask),
        status=model.status.where(mask, NEW_LEVEL, _reason(model, outlook)),
    )


def _uncertainty(
    model: Model, kriging: Kriging, outlook: Outlook, new: Indices, mask: Mask
) -> Uncertainty:
    """The outlook's variance grows with a level's distance from the known ones."""
    errors, mode, shape = model.uncertainty, outlook.mode, model.rows.shape
    level = np.searchsorted(new, np.argwhere(mask)[:, mode])
    shares = np.maximum(kriging.mixing(outlook.slopes.mixing, new), 0)
    mixing = np.eye(shape[mode])
    mixing[np.ix_(new, new)] = 0.0
    mixing[np.ix_(new, kriging.known)] = shares / shares.sum(axis=1, keepdims=True)
    noise = mode_dot(errors.noise, mixing.T, mode)
    noise[mask] *= outlook.noise
    # Where the mixed cells are themselves less sure than those with rows, the excess carries over.
    usual = errors.variance[model.rows > 0].mean(axis=0)
    variance = errors.variance.copy()
    carried = np.maximum(mode_dot(variance, mixing.T, mode)[mask] - usual, 0)
    roots = []
    for part in Part:
        weights = outlook.intercept if part is Part.INTERCEPT else outlook.slopes
        covariance = kriging.error_covariance(weights.mixing, new)
        distance = np.diagonal(covariance)[level]
        total = distance * (outlook.shared + outlook.own)[part] + carried[:, part]
        variance[mask, part] = total
        if errors.correlation:
            scale = 1 / np.sqrt(np.maximum(total, 1e-300))[:, None]
            root = mode_dot(errors.correlation.of(part), mixing.T, mode)
            root[mask] *= scale * np.sqrt(carried[:, part, None])
            added = _root(outlook.shared[part] * covariance)
            root = np.pad(root, [(0, 0)] * len(shape) + [(0, added.shape[1])])
            root[mask, -added.shape[1] :] = scale * added[level]
            roots.append(root)
    return replace(
        errors,
        variance=variance,
        noise=noise,
        own_slope_variance=np.pad(errors.own_slope_variance, ((0, len(level)), (0, 0))),
        correlation=Correlation(*roots) if roots else None,
    )


def _root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _reason(model: Model, outlook: Outlook) -> str:
    weights = outlook.intercept
    sources = sorted(weights.mixing, key=lambda name: -weights.mixing[name])[:2]
    sources += ["the cell's features"] * any(weights.cell_features)
    text = f"Its level of {model.groups[outlook.mode]} has no rows. It is predicted by "
    text += " and ".join(dict.fromkeys(name.partition(",")[0] for name in sources))
    if outlook.held_out:
        return f"{text}, as checked on {count(outlook.held_out, 'held-out level')}."
    return f"{text}, unchecked on held-out levels."

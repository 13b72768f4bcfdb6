"""A model in plain JSON values, for the manifest, and how it differs from an earlier one."""

from dataclasses import asdict
from typing import Any

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.model.fitted import Model
from tdg.model.tables import MOST_COEFFICIENTS, listed_features

_DRIFT_CELLS = 2_000  # a regular sample stands for more


def summarise(model: Model) -> dict[str, Any]:
    encoder, diagnostics = model.encoder, model.diagnostics
    support = np.flatnonzero(model.coefficients.support)
    notes = [note.text for note in model.notes if not note.warning]
    if len(listed := listed_features(model)) < len(support):
        notes.append(
            f"coefficients.parquet lists {len(listed):,} of the {len(support):,} supported terms, "
            f"to stay under {MOST_COEFFICIENTS:,} rows. coef_table() gives them all."
        )
    components = diagnostics.components
    on_rows = {
        "rows": diagnostics.held_out_rows,
        "candidates": [asdict(score) for score in diagnostics.row_scores],
    }
    return {
        "method": model.method,
        "response": encoder.response,
        "levels": {labels.name: list(labels.texts) for labels in encoder.groups},
        "rows": int(model.rows.sum()),
        "cells": model.status.counts(),
        "features": len(encoder.terms),
        "ranks": list(model.ranks),
        "alpha": diagnostics.alpha,
        "selected": [encoder.terms[j] for j in diagnostics.selected],
        "support": [encoder.terms[j] for j in support],
        "held_out_cells": diagnostics.held_out_cells,
        "candidates": [asdict(score) for score in diagnostics.scores],
        "held_out_rows": on_rows if diagnostics.held_out_rows else None,
        "references": [asdict(score) for score in diagnostics.references],
        "errors": [asdict(error) for error in diagnostics.errors],
        "subjects": asdict(diagnostics.subjects) if diagnostics.subjects else None,
        "cell_features": [asdict(effect) for effect in diagnostics.cell_features],
        "has_subject_effects": model.subject_effects is not None,
        "variance_components": components.table() if components else [],
        "cell_correlation": components and components.by_cell(),
        "family": encoder.outcome.family,
        "log_response": encoder.outcome.log,
        "yes": next(reversed(encoder.outcome.labels), None),
        "body": dict(zip(model.groups, map(list, diagnostics.body), strict=True)),
        "spectra": [asdict(spectrum) for spectrum in diagnostics.spectra],
        "adaptations": [asdict(adaptation) for adaptation in model.adaptations],
        "warnings": [note.text for note in model.notes if note.warning],
        "notes": notes,
        "advice": [note.text for note in model.notes if note.advice],
    }


def held_out_error(model: Model) -> float | None:
    """In held-out cells, or else in held-out rows; None if nothing was held out."""
    scores = model.diagnostics.row_scores or model.diagnostics.scores
    return next((score.mse for score in scores if score.method == model.method), None)


def compare(old: Model, new: Model) -> dict[str, Any]:
    """What changed. A pair is [before, after]."""
    cells = [{m.encoder.cell_name(c) for c in np.argwhere(m.rows)} for m in (old, new)]
    terms = [
        {m.encoder.terms[j] for j in np.flatnonzero(m.coefficients.support)} for m in (old, new)
    ]
    levels = [{f"{g.name}={t}" for g in m.encoder.groups for t in g.texts} for m in (old, new)]
    changes: dict[str, Any] = {"rows": [int(m.rows.sum()) for m in (old, new)]}
    for name, (before, after) in {"cells": cells, "levels": levels, "terms": terms}.items():
        changes |= {f"new_{name}": sorted(after - before), f"lost_{name}": sorted(before - after)}
    return changes | {
        "ranks": [list(m.ranks) for m in (old, new)],
        "family": new.encoder.outcome.family,
        "held_out_mse": [held_out_error(m) for m in (old, new)],
        "drift": _drift(old, new, sorted(terms[0] | terms[1])),
    }


def _drift(old: Model, new: Model, terms: list[str]) -> float | None:
    """‖after − before‖ / the larger norm, for the standardised slopes of the cells both have."""
    if old.groups != new.groups or not terms:
        return None
    pairs = zip(old.encoder.groups, new.encoder.groups, strict=True)
    codes = [np.array([before.code(text) for text in after.texts]) for before, after in pairs]
    cells = np.argwhere(np.ones(new.encoder.shape, bool))
    earlier = np.column_stack([code[index] for code, index in zip(codes, cells.T, strict=True)])
    both = np.flatnonzero(earlier.min(axis=1) >= 0)
    both = both[:: 1 + len(both) // _DRIFT_CELLS]
    if not len(both):
        return None
    scales = {
        t: s for m in (old, new) for t, s in zip(m.encoder.terms, m.scaling.scale, strict=False)
    }
    scale = np.array([scales[term] for term in terms])
    before = _slopes(old, earlier[both], terms) * scale
    after = _slopes(new, cells[both], terms) * scale
    size = max(np.linalg.norm(before), np.linalg.norm(after))
    return float(np.linalg.norm(after - before) / size) if size else 0.0


def _slopes(model: Model, cells: Indices, terms: list[str]) -> Floats:
    features = np.flatnonzero(model.coefficients.support)
    place = {t: j for j, t in enumerate(terms)}
    slopes = np.zeros((len(cells), len(terms)))
    slopes[:, [place[model.encoder.terms[j]] for j in features]] = model.estimates(cells, features)[
        1
    ]
    return slopes

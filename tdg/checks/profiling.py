"""From the pass over the rows to the columns' profiles, and to every warning about values."""

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.checks.findings import findings, suspect_features
from tdg.checks.leaks import scatter
from tdg.checks.outliers import find_outliers
from tdg.design.design import Design
from tdg.design.scaling import pooled_moments
from tdg.encode.census import Census
from tdg.encode.profile import Profiles, Sketch, quantiles
from tdg.errors import Note
from tdg.table.source import Source


def profile_columns(
    source: Source, census: Census, design: Design, sketch: Sketch | None, gaps: Floats
) -> tuple[Profiles, list[Note]]:
    """`gaps` counts each feature's missing values, which `design` has filled with the mean."""
    encoder, rows = census.encoder, int(census.rows.sum())
    products = scatter(design)
    found = findings(encoder, design, gaps, census.rows, products)
    if sketch is None:
        return Profiles(), found
    sample = sketch.ordered()
    missing = np.append(gaps, 0) / rows
    _, variance, _ = pooled_moments(design)
    kinds = np.array([encoder.kind(name) for name in encoder.features], object)[encoder.origins]
    profiles = Profiles(
        names=(*encoder.terms, encoder.response),
        kinds=(*kinds, "number"),
        quantiles=quantiles(sample),
        minimum=sketch.minimum,
        maximum=sketch.maximum,
        low=sketch.minimum,
        high=sketch.maximum,
        deviation=np.sqrt(variance / np.where(missing < 1, 1 - missing, 1)),
        missing_share=missing,
        correlated=products.columns,
        correlation=products.correlation,
    )
    profiles, notes = find_outliers(source, encoder, profiles, sample, rows)
    return profiles, notes + found + suspect_features(encoder, profiles, sample, rows)

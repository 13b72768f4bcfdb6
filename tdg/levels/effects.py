"""What the features of levels do, as the crossed random slopes have it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices
from tdg.covariances.base import Covariance
from tdg.covariances.features import feature_weights
from tdg.design.scaling import Scaling
from tdg.encode.encoder import Encoder
from tdg.encode.merged import merged_columns
from tdg.mixed.random_slopes import RandomSlopes
from tdg.mixed.whitening import Whitened
from tdg.model.coefficients import Coefficients, Terms, joined
from tdg.model.outlook import FeatureEffect
from tdg.model.parts import Part


def feature_effects(
    encoder: Encoder, scaling: Scaling, fit: RandomSlopes, data: Whitened
) -> tuple[FeatureEffect, ...]:
    """For each term of each table. A merged one that the paper's method fits as usual has none."""
    ends = np.cumsum([covariance.width for covariance in fit.covariances])
    places = {
        (c.name, c.modes): slice(e - c.width, e) for c, e in zip(fit.covariances, ends, strict=True)
    }
    unit, found, is_level = float(scaling.scale[-1]), [], data.parts == Part.INTERCEPT
    leverage = np.diagonal(data.gram.sum(axis=0)) / data.size.sum() * ~is_level
    for table in encoder.tables:
        if table.is_merged and scaling.usable[merged_columns(encoder, table)].any():
            continue
        design = np.zeros((len(table.terms), ends[-1]))
        for name, weights in feature_weights(table).items():
            design[:, places[name, table.modes]] = unit * weights
        effects = design @ fit.effects
        errors = np.sqrt(fit.posteriors[Part.INTERCEPT].variance(design) * is_level.any())
        on_slopes = table.scale * np.sqrt(effects**2 @ leverage)
        numbers = np.column_stack([effects @ is_level, errors, table.scale, on_slopes]).tolist()
        key = tuple(encoder.group_names[t] for t in table.modes)
        pairs = zip(table.terms, numbers, strict=True)
        found += [
            FeatureEffect(term, key, a, b, c, d, table.is_merged) for term, (a, b, c, d) in pairs
        ]
    return tuple(found)


class MergedEffects:
    """What the merged features add to each cell's intercept, in standardised units."""

    def __init__(
        self, encoder: Encoder, scaling: Scaling, effects: Sequence[FeatureEffect]
    ) -> None:
        self.encoder, self.scaling = encoder, scaling
        slopes = {e.term: e.estimate / scaling.scale[-1] for e in effects if e.is_merged}
        self.tables = [t for t in encoder.tables if t.is_merged and t.terms[0] in slopes]
        self.slopes = [np.array([slopes[term] for term in table.terms]) for table in self.tables]

    def at(self, cells: Indices) -> Floats:
        pairs = zip(self.tables, self.slopes, strict=True)
        each = (table.at(self.encoder.groups, cells) @ slopes for table, slopes in pairs)
        return sum(each, np.zeros(len(cells)))

    def removed_from(self, coefficients: Coefficients) -> Coefficients:
        """With each intercept as it would be at the features' means."""
        groups, one = self.encoder.groups, joined(np.zeros((1, len(coefficients.columns))), -1.0)
        for table, slopes in zip(self.tables, self.slopes, strict=True):
            added = sparse.csr_array(table.centred(groups) @ slopes[:, None])
            offset = Covariance("", table.modes, table.sizes(groups), added)
            coefficients = coefficients.with_effects([offset], one)
        return coefficients

    def as_slopes(self, coefficients: Coefficients) -> Coefficients:
        """The same predictions, from a slope on each feature that all cells share."""
        coefficients, scaling = self.removed_from(coefficients), self.scaling
        for table, slopes in zip(self.tables, self.slopes, strict=True):
            columns = merged_columns(self.encoder, table)
            coefficients = coefficients.with_columns(columns)
            effects = coefficients.effects.copy()
            every_cell = Terms.of(effects[: coefficients.shape[0]])
            every_cell.slopes[:, -len(columns) :] = slopes * scaling.scale[columns]
            every_cell.intercept[:] += (scaling.centre[columns] - table.centre) @ slopes
            coefficients = replace(coefficients, effects=effects)
        return coefficients

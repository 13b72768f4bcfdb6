"""A sparse model without the input columns that it has no use for."""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Indices
from tdg.encode.profile import Profiles
from tdg.model.fitted import Model


def narrowed(model: Model) -> Model:
    """A model with the same predictions and intervals, that reads only the features they need.

    It is for predicting alone. One with derived features stays whole, as its boosters read all.
    """
    encoder, coefficients, errors = model.encoder, model.coefficients, model.uncertainty
    if encoder.derived:
        return model
    needed = np.union1d(np.flatnonzero(coefficients.support), errors.columns).astype(int)
    inputs = (
        np.unique(encoder.origins[needed]) if len(needed) else np.arange(1)
    )  # a matrix needs one
    if len(inputs) >= len(encoder.features):
        return model
    terms = np.flatnonzero(np.isin(encoder.origins, inputs))
    with_y, names = np.append(terms, -1), tuple(encoder.features[i] for i in inputs)
    return replace(
        model,
        encoder=replace(
            encoder,
            features=names,
            categories={n: encoder.categories[n] for n in names if n in encoder.categories},
            widths={n: encoder.widths[n] for n in names if n in encoder.widths},
            kinds={n: encoder.kinds[n] for n in names if n in encoder.kinds},
            profiles=encoder.profiles and _profiles_of(encoder.profiles, terms),
        ),
        scaling=replace(
            model.scaling,
            centre=model.scaling.centre[with_y],
            scale=model.scaling.scale[with_y],
            usable=model.scaling.usable[terms],
        ),
        fill=model.fill[terms],
        coefficients=replace(
            coefficients,
            columns=np.searchsorted(terms, coefficients.columns),
            shared=coefficients.shared[:, terms],
        ),
        uncertainty=replace(errors, columns=np.searchsorted(terms, errors.columns)),
    )


def _profiles_of(profiles: Profiles, terms: Indices) -> Profiles:
    at, correlated = np.append(terms, -1), np.isin(profiles.correlated, terms)
    return Profiles(
        names=tuple(profiles.names[j] for j in at),
        kinds=tuple(profiles.kinds[j] for j in at),
        quantiles=profiles.quantiles[at],
        minimum=profiles.minimum[at],
        maximum=profiles.maximum[at],
        low=profiles.low[at],
        high=profiles.high[at],
        deviation=profiles.deviation[at],
        missing_share=profiles.missing_share[at],
        correlated=np.searchsorted(terms, profiles.correlated[correlated]),
        correlation=profiles.correlation[np.ix_(correlated, correlated)],
    )

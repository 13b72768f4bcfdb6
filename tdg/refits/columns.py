"""How the response and the features differ between two models' data: type, scale and range."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tdg.encode.profile import Profile
from tdg.errors import listing
from tdg.model.fitted import Model
from tdg.model.status import FEW_ROWS
from tdg.refits.scoring import kinds
from tdg.refits.standing import figure

# Factors on a standard deviation. A response that spreads out in known cells also shows in the
# current model's error; one that shrinks, as from pounds to kilograms, may not.
_RESPONSE_SHRINKS, _RESPONSE_SPREADS = 2.0, 3.0
# Features are many, and some are rare or heavy-tailed. A smaller change in one that matters shows
# in the current model's error.
_FEATURE_CHANGES = 5.0
_MOST_SHIFT = 3.0  # of the mean, in deviations: the two ranges then hardly overlap
_MOST_MORE_MISSING = 0.25  # share of all rows: more than a batch of incomplete ones
_PLAIN_KINDS = {"number", "boolean"}  # 0 and 1 fit the same either way
_MOST_NAMED = 3  # features described one by one


@dataclass(frozen=True)
class _Column:
    """A numeric column. A run of format 1 has no `profile`, and may lack a moment (NaN)."""

    mean: float
    deviation: float
    profile: Profile | None


def column_changes(current: Model, refit: Model) -> Iterator[str]:
    if change := _response_change(current, refit):
        yield f"The response {current.encoder.response!r} {change}."
    old_kinds, new_kinds = kinds(current.encoder), kinds(refit.encoder)
    if gone := [name for name in old_kinds if name not in new_kinds]:
        yield f"The features no longer include {listing(gone)}."
    changes = {
        name: f"held {kind}, and now holds {new_kinds[name]}"
        for name, kind in old_kinds.items()
        if new_kinds.get(name, kind) != kind
    } | _feature_changes(current, refit)
    names = list(changes)
    for name in names[:_MOST_NAMED]:
        yield f"The feature {name!r} {changes[name]}."
    if others := names[_MOST_NAMED:]:
        yield f"Other features changed in type, scale or range: {listing(others)}."


def suspect_columns(current: Model, refit: Model, *, is_misfit: bool) -> tuple[str, ...]:
    """The columns that changed. For a model that `is_misfit`, also any that may be to blame."""
    suspects = list(_feature_changes(current, refit))
    if is_misfit:
        before, after = current.encoder.profiles, refit.encoder.profiles
        used = (current.encoder.terms[j] for j in np.flatnonzero(current.coefficients.support))
        suspects += [t for t in used if t in before and t in after and _strays(before[t], after[t])]
    if is_misfit or _response_change(current, refit):
        suspects.append(current.encoder.response)
    return tuple(dict.fromkeys(suspects))


def _strays(before: Profile, after: Profile) -> bool:
    """Whether any value lies outside the old range by more than that range's width."""
    width = before.maximum - before.minimum
    return after.minimum < before.minimum - width or after.maximum > before.maximum + width


def _response_change(current: Model, refit: Model) -> str | None:
    before, after = _response(current), _response(refit)
    return _change(before, after, _RESPONSE_SHRINKS, _RESPONSE_SPREADS, growth=1.0)


def _feature_changes(current: Model, refit: Model) -> dict[str, str]:
    rows, later = current.rows.sum(), _numbers(refit)
    growth = max(refit.rows.sum() / rows, 1.0)  # a date or a counter spreads as rows are added
    changes = {}
    for name, before in _numbers(current).items():
        if (after := later.get(name)) is None or before.deviation == 0:
            continue
        if after.deviation == 0:
            # By Cantelli's inequality, at least this share of the rows held some other value.
            gap = (before.mean - after.mean) ** 2
            if rows * gap / (gap + before.deviation**2) >= FEW_ROWS:
                changes[name] = "is now constant or empty"
        elif change := _change(before, after, _FEATURE_CHANGES, _FEATURE_CHANGES, growth):
            changes[name] = change
    return changes


def _change(
    before: _Column, after: _Column, shrinks: float, spreads: float, growth: float
) -> str | None:
    old, new = before.deviation, after.deviation
    if new * shrinks < old or new > spreads * growth * old:
        return f"changed scale: its standard deviation went from {figure(old)} to {figure(new)}"
    if change := _profile_change(before.profile, after.profile, growth):
        return change
    if abs(after.mean - before.mean) > _MOST_SHIFT * max(old, new):
        return f"left its range: its mean went from {figure(before.mean)} to {figure(after.mean)}"
    return None


def _profile_change(before: Profile | None, after: Profile | None, growth: float) -> str | None:
    if before is None or after is None:
        return None
    if before.kind != after.kind and not {before.kind, after.kind} <= _PLAIN_KINDS:
        return f"held {before.kind}s, and now holds {after.kind}s"
    if after.missing_share > before.missing_share + _MOST_MORE_MISSING:
        return (
            f"is missing in {after.missing_share:.0%} of the rows, from {before.missing_share:.0%}"
        )
    margin = growth * (before.maximum - before.minimum)
    first_decile, last_decile = after.quantiles[0], after.quantiles[-1]
    if first_decile < before.minimum - margin or last_decile > before.maximum + margin:
        old = f"{figure(before.minimum)} to {figure(before.maximum)}"
        new = f"{figure(after.minimum)} to {figure(after.maximum)}"
        return f"left its range of {old} in a tenth of the rows or more, and now runs from {new}"
    return None


def _response(model: Model) -> _Column:
    scaling, profile = model.scaling, model.encoder.profiles.get(model.encoder.response)
    if profile and model.encoder.outcome.has_link:  # its scaling is that of the link
        return _Column(np.nan, profile.deviation, profile)
    mean = scaling.centre[-1] if scaling.intercept else np.nan
    return _Column(mean, scaling.scale[-1], profile)


def _numbers(model: Model) -> dict[str, _Column]:
    """Each term that is not a category's indicator."""
    encoder, scale = model.encoder, model.scaling.scale[:-1]
    if encoder.profiles:
        deviations = encoder.profiles.deviation
    else:
        is_standardized = (scale != 1).any()
        deviations = np.where(model.scaling.usable, scale if is_standardized else np.nan, 0.0)
    return {
        term: _Column(model.fill[j], deviations[j], encoder.profiles.get(term))
        for j, term in enumerate(encoder.terms[: len(encoder.origins)])
        if encoder.features[encoder.origins[j]] not in encoder.categories
    }

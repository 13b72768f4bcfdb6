"""The methods that a fit can use alone or stack. To add one, list its class here."""

from tdg.candidates.additive import Additive
from tdg.candidates.base import Candidate, Training
from tdg.candidates.dense import Dense
from tdg.candidates.pooled import Pooled
from tdg.candidates.refined import Refined
from tdg.candidates.sparse import Sparse
from tdg.candidates.spectral import Spectral

CANDIDATES: list[type[Candidate]] = [Pooled, Additive, Refined, Spectral, Sparse, Dense]
# Two roles, which every fit fills. The others must beat the baseline to get weight. The fallback
# stands in for methods without cell effects, where a cell has rows or nothing was held out.
BASELINE, FALLBACK = Pooled.name, Additive.name
DENSE = Dense.name  # takes both roles for the slopes, where the evidence has called for it


def fit_candidates(method: str, training: Training) -> list[Candidate]:
    """Those that the setting `method` needs."""
    named = (BASELINE, FALLBACK, method)
    wanted = [c for c in CANDIDATES if c.name in named or (method == "auto" and c.stackable)]
    return [candidate(training) for candidate in wanted if candidate.applies(training)]


def fit_candidate(name: str, training: Training) -> Candidate:
    return next(candidate for candidate in CANDIDATES if candidate.name == name)(training)

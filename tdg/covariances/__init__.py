"""The ways in which cells can be alike. To add one, list its function here."""

from collections.abc import Callable

from tdg.covariances.base import Covariance
from tdg.covariances.features import like_features
from tdg.covariances.random_walk import random_walks
from tdg.covariances.same_level import same_level
from tdg.encode.encoder import Encoder

COVARIANCES: list[Callable[[Encoder], list[Covariance]]] = [same_level, like_features, random_walks]


def covariances_of(encoder: Encoder) -> list[Covariance]:
    """Every covariance that applies to a cohort. A mixed model learns a variance for each."""
    return [covariance for find in COVARIANCES for covariance in find(encoder)]

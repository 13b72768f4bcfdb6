"""Cells that have the same level of a group column share an effect, as in lme4's (1 | column)."""

from scipy import sparse

from tdg.covariances.base import Covariance
from tdg.encode.encoder import Encoder


def same_level(encoder: Encoder) -> list[Covariance]:
    """One covariance for each group column."""
    return [
        Covariance(
            labels.name, (mode,), (len(labels),), sparse.eye_array(len(labels), format="csr")
        )
        for mode, labels in enumerate(encoder.groups)
    ]

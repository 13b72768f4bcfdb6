"""Whether each cell's prediction can be trusted, and why."""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Array, Indices, Mask

STATUSES = OBSERVED, COMPLETED, WEAK, UNIDENTIFIED, NEW_LEVEL = (
    "observed", "completed", "weakly identified", "not identifiable", "new level",
)  # fmt: skip
BY_GRAVITY = (OBSERVED, COMPLETED, NEW_LEVEL, WEAK, UNIDENTIFIED)
FEW_ROWS = 10  # effective rows, below which a level is hardly known


@dataclass(frozen=True)
class Status:
    """`index` (p_1 × … × p_q) points each cell to one of the `statuses` and its reason."""

    index: Indices
    statuses: tuple[str, ...]
    reasons: tuple[str, ...]

    @classmethod
    def everywhere(cls, shape: tuple[int, ...], status: str, reason: str) -> "Status":
        return cls(np.zeros(shape, int), (status,), (reason,))

    def where(self, mask: Mask, status: str, reason: str) -> "Status":
        """With another status in the cells of `mask`."""
        if not mask.any():
            return self
        index = np.where(mask, len(self.reasons), self.index)
        return Status(index, (*self.statuses, status), (*self.reasons, reason))

    @property
    def tensor(self) -> Array:
        return np.asarray(np.array(self.statuses, dtype=object)[self.index])

    def counts(self) -> dict[str, int]:
        """The cells of each status. That of a new level is listed only where there is one."""
        counts = {status: int(self.has(status).sum()) for status in STATUSES}
        return {status: cells for status, cells in counts.items() if cells or status != NEW_LEVEL}

    def has(self, status: str) -> Mask:
        return np.asarray((np.array(self.statuses) == status)[self.index])


def of_level(shape: tuple[int, ...], mode: int, levels: Indices | int) -> Mask:
    """The mask of the cells that have one of these levels of a group column."""
    return np.broadcast_to(np.isin(np.indices(shape, sparse=True)[mode], levels), shape)

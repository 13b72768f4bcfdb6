"""What screening leaves: the features that get a slope of their own in every cell."""

from dataclasses import dataclass

from tdg.algebra.arrays import Indices
from tdg.design.scaling import Scaling
from tdg.design.units import Kernel
from tdg.errors import Note
from tdg.fits.folds import Folds
from tdg.model.inclusion import Inclusion
from tdg.screening.spike_slab import SparseFit


@dataclass(frozen=True)
class Selection:
    """The `columns` that one fit keeps. No `alpha` means no screening. `rescreen` adds `sparse`."""

    columns: Indices
    alpha: float | None = None
    notes: tuple[Note, ...] = ()
    sparse: SparseFit | None = None


@dataclass(frozen=True)
class Screened:
    """One of the `selections` for each split of the `folds`. `rescreen` adds `inclusion`.

    If screening `is_skipped`, the dense model chooses the features instead. Where many rows repeat
    a few sets of many features, every later fit can work from the `kernel` of those.
    """

    scaling: Scaling
    folds: Folds
    selections: tuple[Selection, ...]
    notes: tuple[Note, ...]
    inclusion: Inclusion | None = None
    is_skipped: bool = False
    kernel: Kernel | None = None

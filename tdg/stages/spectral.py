"""The paper's estimator, one mode at a time. Mode 0 is the coefficients."""

from dataclasses import dataclass

from tdg.algebra.arrays import Floats
from tdg.algebra.tensor import Tucker
from tdg.completion.algorithms import Basis, arm_loadings, complete, mode_basis
from tdg.completion.rank_check import rank_check
from tdg.errors import InputError, Note, count, listing
from tdg.fits.statistics import Statistics
from tdg.model.fitted import RankCheck
from tdg.settings import Settings, reads


@dataclass(frozen=True)
class Mode:
    """One mode's basis Ṽ_t, its loadings Γ̂_t and its rank diagnostic."""

    basis: Basis
    loadings: Floats
    check: RankCheck | None


@dataclass(frozen=True)
class Spectral:
    """The estimate of Algorithm 1 in standardised units, and the modes that it came from."""

    tucker: Tucker
    modes: tuple[Mode, ...]
    notes: tuple[Note, ...]


@reads("ranks")
def svd(settings: Settings, statistics: Statistics, mode: int) -> Basis:
    """The bias-corrected basis of one mode, and its rank (Algorithm 2)."""
    ranks = settings.ranks
    check_ranks(ranks, statistics.encoder.group_names, statistics.encoder.shape)
    return mode_basis(statistics.estimates, mode, ranks[mode] if ranks else None)


@reads()
def gamma(settings: Settings, statistics: Statistics, basis: Basis, mode: int) -> Mode:
    """The loadings of one mode from its arms, and whether arms and body agree on its rank."""
    estimates = statistics.estimates
    check = rank_check(estimates, mode) if mode else None
    return Mode(basis, arm_loadings(estimates, mode, basis.vectors), check)


@reads("method")
def assemble(settings: Settings, statistics: Statistics, *modes: Mode) -> Spectral:
    """The core from the body, times each mode's loadings."""
    bases, loadings = [m.basis.vectors for m in modes], [m.loadings for m in modes]
    notes = [
        Note(
            f"The rank check fired for {name!r}: its arms have rank {mode.check.information[1]} "
            f"and the body {mode.check.information[0]}, so levels outside the body vary in a way "
            "that the body does not show.",
            warning=True,
        )
        for name, mode in zip(statistics.encoder.group_names, modes[1:], strict=True)
        if mode.check and mode.check.violated
    ]
    if len(fallback := statistics.cells[statistics.estimates.fits.fallback]):
        names = [statistics.encoder.cell_name(cell) for cell in fallback]
        text = (
            f"OLS was not possible in {count(len(names), 'small or collinear cell')} "
            f"({listing(names, 3)}); there 'spectral' uses ridge towards the pooled slopes."
        )
        notes.append(Note(text, warning=settings.method == "spectral"))
    return Spectral(complete(statistics.estimates, bases, loadings), modes, tuple(notes))


def check_ranks(ranks: tuple[int, ...] | None, names: list[str], shape: tuple[int, ...]) -> None:
    if ranks is None:
        return
    if len(ranks) != len(shape) + 1:
        raise InputError(
            f"'ranks' needs {len(shape) + 1} numbers, one for the features and one for each group "
            f"column, but has {len(ranks)}."
        )
    for name, rank, levels in zip(names, ranks[1:], shape, strict=True):
        if rank > levels:
            raise InputError(
                f"'ranks' asks for {rank} in {name!r}, which has only {levels} levels."
            )

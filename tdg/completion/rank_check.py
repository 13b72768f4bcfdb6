"""The diagnostic that closes section 4: do the joint and the arm measurements have one rank?"""

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.completion.algorithms import CellEstimates, mode_gram
from tdg.completion.cells import CellFits
from tdg.model.fitted import RankCheck

_PENALTY = 1.5  # of the information criterion for each rank, in noise edges


def rank_check(estimates: CellEstimates, mode: int) -> RankCheck | None:
    """None where there is nothing to compare: no complete arm, or no level outside the body.

    The check fires when the information criterion finds a higher rank in the arms, and either the
    eigen-ratio agrees or the extra eigenvalue is twice what the criterion asks for.
    """
    arms, body = estimates.layout.arms[mode - 1], estimates.layout.body[mode - 1]
    fibres = arms.cells[arms.used.all(axis=1)]
    if not len(fibres) or len(body) == fibres.shape[1]:
        return None
    joint, arm = (_spectrum(estimates.fits, block) for block in (fibres[:, body], fibres))
    ratio = (_by_eigen_ratio(joint), _by_eigen_ratio(arm))
    information = (_by_information(joint), _by_information(arm))
    higher = information[1] > information[0]
    violated = higher and (ratio[1] > ratio[0] or arm[information[0]] > 2 * _PENALTY)
    return RankCheck(ratio, information, bool(violated))


def _spectrum(fits: CellFits, fibres: Indices) -> Floats:
    """Bias-corrected eigenvalues, each level at unit noise, in units of the largest from noise."""
    gram, variance = mode_gram(fits, fibres), fits.variance[fibres].sum(axis=2)
    floor = max(1e-12 * np.abs(gram).max(), 1e-150)
    noise = variance.mean(axis=0) + floor
    values = np.linalg.eigvalsh(gram / np.sqrt(np.outer(noise, noise)))[::-1]
    # Correlated coefficients and unequal fibres leave fewer independent rows than there are.
    per_fibre = (variance / noise).sum(axis=1) + 1e-150
    rows = per_fibre.sum() ** 2 / np.square(per_fibre).sum()
    rows *= max(np.trace(fits.covariance) ** 2 / (np.square(fits.covariance).sum() + 1e-300), 1)
    edge = 2 * np.sqrt(len(gram) / rows) + len(gram) / rows
    return np.asarray(np.maximum(values, 0) / edge)


def _by_eigen_ratio(spectrum: Floats) -> int:
    """The rank with the steepest drop to the next eigenvalue, with the noise edge added to both."""
    padded = np.append(spectrum, 0) + 1
    return int(np.argmax(padded[:-1] / padded[1:])) + 1


def _by_information(spectrum: Floats) -> int:
    """The rank r that minimises Σ_{k > r} λ_k + r · penalty."""
    return max(1, int((spectrum > _PENALTY).sum()))

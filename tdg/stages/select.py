"""Stage 8: weigh the candidates by their error on held-out cells, and say how sure that is."""

import numpy as np

from tdg.algebra.arrays import Array, outer
from tdg.algebra.averages import cell_weights, standard_error
from tdg.errors import Note, count, listing
from tdg.model.coefficients import blend
from tdg.model.fitted import Diagnostics, Model, Score, Spectrum
from tdg.model.uncertainty import Uncertainty
from tdg.settings import Method, Settings, reads
from tdg.stacking import calibration
from tdg.stacking import weights as stacking
from tdg.stacking.calibration import Residuals
from tdg.stages.ols import Statistics
from tdg.stages.refine import FullFit, HeldOut
from tdg.stages.spectral import Spectral
from tdg.stages.verdict import judge

_EIGENVALUES = 30  # kept of each mode


@reads("method", "ranks")
def select(
    settings: Settings, statistics: Statistics, spectral: Spectral, *fits: FullFit | HeldOut | None
) -> Model:
    """The model of one `method`, or for "auto" the stack, with its uncertainty and diagnostics."""
    method, ranks = settings.method, settings.ranks
    (whole,) = (fit for fit in fits if isinstance(fit, FullFit))
    names, parts = list(whole.candidates), [c.coefficients for c in whole.candidates.values()]
    held = _joined([fold for fold in fits if isinstance(fold, HeldOut)])
    unseen = np.eye(len(names))[0 if method == "auto" else names.index(method)]
    scores = [Score(n, float(w), None, None, None) for n, w in zip(names, unseen, strict=True)]
    residuals = None
    if held:
        unseen, scores, residuals = _validated(
            statistics, held, None if method == "auto" else unseen
        )
    observed = unseen.copy()
    if method == "auto":  # a cell's own rows, shrunk, are never worse than ignoring them
        observed[:2] = 0, unseen[:2].sum()
    uncertainty = _uncertainty(statistics, whole, unseen, observed, residuals, method)
    rows = np.zeros(statistics.encoder.shape, int)
    rows[tuple(statistics.cells.T)] = statistics.rows
    coefficients = blend(parts, unseen, observed)
    status, doubts = judge(statistics, spectral, uncertainty, method, bool(coefficients.tuckers))
    found = (*parts[-1].tuckers, spectral.tucker)[0].ranks
    notes = [
        *statistics.notes_so_far,
        *spectral.notes,
        *_remarks(statistics, method, ranks, found),
        *doubts,
    ]
    return Model(
        encoder=statistics.encoder,
        scaling=statistics.screened.scaling,
        fill=statistics.fill,
        rows=rows,
        method=method,
        ranks=found,
        coefficients=coefficients,
        uncertainty=uncertainty,
        status=status,
        diagnostics=_diagnostics(statistics, spectral, scores),
        notes=tuple(notes),
    )


def _joined(folds: list[HeldOut]) -> HeldOut | None:
    fields = ("cells", "bias", "within", "expected")
    if not folds:
        return None
    joined = (np.concatenate([getattr(fold, name) for fold in folds]) for name in fields)
    return HeldOut(folds[0].methods, *joined)


def _validated(
    statistics: Statistics, held: HeldOut, fixed: Array | None
) -> tuple[Array, list[Score], Residuals]:
    """The weights (`fixed`, or else the stack), each method's score, and the model's residuals."""
    weights = cell_weights(statistics.sums.size[held.cells])
    products = held.within + outer(held.bias, held.bias)
    stack = stacking.stack_weights(products, weights) if fixed is None else fixed
    losses = dict(zip(held.methods, np.diagonal(products, axis1=1, axis2=2).T, strict=True))
    if fixed is None:
        stacks = stacking.cross_fitted(products, weights, statistics.screened.fold[held.cells])
        losses["auto"] = np.einsum("gi,gij,gj->g", stacks, products, stacks)
    unit = float(statistics.screened.scaling.scale[-1] ** 2)
    shares, scores = dict(zip(held.methods, stack.tolist(), strict=True)), []
    for name, loss in losses.items():
        mse = unit * float(np.average(np.maximum(loss, 0), weights=weights))
        errors = [standard_error(v, weights) for v in (loss, loss - losses["pooled"])]
        scores.append(Score(name, shares.get(name), mse, *(e and unit * e for e in errors)))
    expected = calibration.stacked(stack, held.expected.swapaxes(0, 1))
    variance = stacking.losses(held.within, stack)
    return stack, scores, Residuals(held.cells, weights, held.bias @ stack, variance, expected)


def _uncertainty(
    statistics: Statistics,
    whole: FullFit,
    unseen: Array,
    observed: Array,
    residuals: Residuals | None,
    method: Method,
) -> Uncertainty:
    data, pooled, seen = whole.whitened, statistics.pooled[0], tuple(statistics.cells.T)
    variances = np.array([c.variance.reshape(*data.shape, 3) for c in whole.candidates.values()])
    owns = np.array([c.own for c in whole.candidates.values()])
    # The slopes that all cells share were fitted to these very rows, which flatters the noise.
    flattered = min(pooled.rest.df / data.size.sum(), 0.8) if pooled.rest else 0.0
    own_noise = whole.noise * (1 + flattered) / (1 - flattered)
    noise = calibration.every_noise(data, own_noise)
    foreseen = np.array([c.variance + c.misfit for c in whole.candidates.values()]).reshape(
        variances.shape
    )
    variance = calibration.stacked(unseen, foreseen)
    calibrated, extra = calibration.UNCALIBRATED, 0.0
    if residuals:
        excess, calibrated = calibration.calibrate(residuals, data, own_noise, noise)
        exposure = np.array([data.exposure[0], data.exposure[1:].sum()])
        per_coordinate = excess / np.where(exposure > 0, exposure, np.inf)
        variance += noise[..., None] * per_coordinate[[0, 1, 1]]
        extra = excess[exposure == 0].sum()
    elif method != "refined":  # unchecked: the additive model knows how much cells differ
        variance = np.maximum(variance, foreseen[1])
    typical = np.median(variance.reshape(-1, 3), axis=0)
    own = calibration.stacked(observed, owns)
    noise *= 1 + extra
    noise[seen] = own_noise
    if method not in ("pooled", "spectral"):  # those two give a cell no effect of its own
        completion = calibration.stacked(observed, variances)[seen]
        variance[seen] = calibration.given_rows(completion, own, data, whole.noise)
    fits = [pooled.ridge, pooled.rest]
    shared = [fit.variance if fit else 0.0 for fit in fits]
    return Uncertainty(
        columns=statistics.support(0),
        transform=data.transform,
        kinds=data.kinds,
        exposure=data.exposure,
        variance=variance,
        typical=typical,
        noise=noise,
        floor=calibration.slope_floor(own, data, whole.noise),
        shared=float(calibration.stacked(np.array([unseen[0], 1 - unseen[0]]), np.array(shared))),
        calibration=calibrated,
    )


def _diagnostics(statistics: Statistics, spectral: Spectral, scores: list[Score]) -> Diagnostics:
    spectra = tuple(
        Spectrum(
            tuple(mode.basis.eigenvalues[:_EIGENVALUES].tolist()),
            mode.basis.threshold,
            mode.basis.vectors.shape[1],
            mode.check,
        )
        for mode in spectral.modes
    )
    pairs = zip(statistics.encoder.groups, statistics.evidence.layout.body, strict=True)
    body = tuple(tuple(labels.texts[i] for i in levels) for labels, levels in pairs)
    held, selection = int((statistics.screened.fold > 0).sum()), statistics.screened.selections[0]
    return Diagnostics(tuple(scores), held, spectra, body, selection.alpha, selection.columns)


def _remarks(
    statistics: Statistics, method: Method, ranks: tuple[int, ...] | None, found: tuple[int, ...]
) -> list[Note]:
    notes = []
    fallback = statistics.cells[statistics.evidence.fits.fallback]
    if len(fallback):
        names = [statistics.encoder.cell_name(cell) for cell in fallback]
        text = (
            f"OLS was not possible in {count(len(names), 'small or collinear cell')} "
            f"({listing(names, 3)}); there 'spectral' uses ridge towards the pooled slopes."
        )
        notes.append(Note(text, warning=method == "spectral"))
    if statistics.pooled[0].rest and method == "spectral":
        text = (
            "The features that screening left out carry signal together, which 'spectral' ignores"
        )
        notes.append(Note(f"{text}. method='auto' uses it.", True))
    elif statistics.pooled[0].rest and method != "pooled":
        text = "The features that screening left out carry signal together"
        notes.append(Note(f"{text}, and have one ridge slope each that all cells share."))
    if ranks and ranks != found:
        text = f"The ranks {ranks} are more than the support, the body or the other ranks allow"
        notes.append(Note(f"{text}; {found} are used.", True))
    return notes

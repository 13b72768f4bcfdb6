"""The paper's simulation (section 6.1), with sparsity, correlation and unequal cells as options."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.tensor import multiply
from tdg.errors import InputError


@dataclass(frozen=True)
class Simulation:
    """Simulated rows and their truth.

    `coef` (p × p_1 × … × p_q) holds the true coefficients and `observed` marks the cells with
    rows. Row i has the level indices `cells[i]`, the features `x[i]` and the response `y[i]`.
    """

    coef: Floats
    observed: Mask
    cells: Indices
    x: Floats
    y: Floats

    @property
    def groups(self) -> list[str]:
        return [f"g{t + 1}" for t in range(self.observed.ndim)]

    @property
    def features(self) -> list[str]:
        return [f"x{j + 1}" for j in range(len(self.coef))]

    def table(self, response: bool = True) -> Any:
        """The rows as an Arrow table: g1, g2, … (levels from 1), x1, x2, … and y."""
        columns = dict(zip(self.groups, (self.cells + 1).T, strict=True))
        columns |= dict(zip(self.features, np.asfortranarray(self.x).T, strict=True))
        return pa.table(columns | ({"y": self.y} if response else {}))

    def truth_table(self) -> Any:
        """The true coefficients that are not zero: the group columns, term, truth, observed."""
        *cell, term = np.nonzero(np.moveaxis(self.coef, 0, -1))
        columns = {name: index + 1 for name, index in zip(self.groups, cell, strict=True)}
        named = {"term": np.array(self.features)[term], "truth": self.coef[(term, *cell)]}
        return pa.table({**columns, **named, "observed": self.observed[tuple(cell)]})


def simulate(
    *,
    features: int = 60,
    levels: Sequence[int] = (8, 8),
    ranks: Sequence[int] | None = None,
    rows: int = 300,
    arms: int = 5,
    body: int = 5,
    sparsity: int | None = None,
    correlation: float = 0.0,
    imbalance: float = 0.0,
    noise: float = 1.0,
    seed: int = 0,
    common: float = 0.0,
    unshared: float = 0.0,
    decay: float = 0.0,
    noise_df: float | None = None,
) -> Simulation:
    """Draw a coefficient tensor of low Tucker rank, and rows for its body and arms.

    The defaults are the paper's. `ranks` is (r_0, …, r_q), by default (6, 3, …, 3) as far as the
    sizes allow. The body is the first `body` levels of each group column and the arms the first
    `arms`. Only `sparsity` features, placed at random, have an effect. Neighbouring features have
    the given `correlation` (AR(1)). A cell's rows are `rows` times a log-normal factor with log
    deviation `imbalance`. `noise` is the deviation of the errors, which follow Student's t with
    `noise_df` degrees of freedom if that is set.

    Of each slope's variance, the share `common` is the same in all cells, the share `unshared` is
    independent in each, and the rest is of low rank. With `decay`, the k-th strongest feature's
    slopes are scaled by k^−decay, and all together keep their size.
    """
    active = features if sparsity is None else sparsity
    sizes = (active, *levels)
    if min(features, rows, arms, body, *sizes) < 1 or active > features or not levels:
        raise InputError("Sizes must be at least 1, and 'sparsity' at most 'features'.")
    if abs(correlation) >= 1 or min(noise, imbalance, seed) < 0:
        raise InputError("Need |correlation| < 1, and 'noise', 'imbalance' and 'seed' at least 0.")
    if (
        min(common, unshared, decay) < 0
        or common + unshared > 1
        or (noise_df is not None and noise_df <= 2)
    ):
        raise InputError(
            "Need 'common', 'unshared' and 'decay' at least 0, the first two at most 1 together, "
            "and 'noise_df' over 2."
        )
    if ranks is None:
        ranks = [min(size, 3 if t else 6) for t, size in enumerate(sizes)]
    if len(ranks) != len(sizes) or not all(1 <= r <= n for r, n in zip(ranks, sizes, strict=True)):
        raise InputError(f"'ranks' needs {len(sizes)} numbers, from 1 up to {sizes} in turn.")
    rng = np.random.default_rng(seed)
    coef = np.zeros((features, *levels))
    tensor = planted_tensor(sizes, ranks, rng)
    if common or unshared or decay:
        tensor = _varied(tensor, common, unshared, decay, np.random.default_rng([seed, 1]))
    coef[np.sort(rng.choice(features, active, replace=False))] = tensor
    observed = body_and_arms(levels, arms, body)
    counts = np.maximum(1, rows * np.exp(imbalance * rng.standard_normal(observed.sum())))
    cells = np.repeat(np.argwhere(observed), counts.round().astype(int), axis=0)
    x, y = draw_rows(coef, cells, rng, correlation, noise, noise_df)
    return Simulation(coef, observed, cells, x, y)


def planted_tensor(sizes: Sequence[int], ranks: Sequence[int], rng: np.random.Generator) -> Floats:
    """A Gaussian core with unit mode-0 fibres, times unit loadings that start with the identity."""
    core = rng.standard_normal(ranks)
    loadings = []
    for size, rank in zip(sizes, ranks, strict=True):
        loading = np.hstack([np.eye(rank), rng.standard_normal((rank, size - rank))])
        loadings.append(loading / np.linalg.norm(loading, axis=0))
    return multiply(core / np.linalg.norm(core, axis=0), loadings)


def _varied(
    tensor: Floats, common: float, unshared: float, decay: float, rng: np.random.Generator
) -> Floats:
    by_feature, variance = (len(tensor), *[1] * (tensor.ndim - 1)), np.mean(tensor**2)
    mixed = np.sqrt(max(1 - common - unshared, 0)) * tensor
    mixed += np.sqrt(common * variance) * rng.standard_normal(by_feature)
    mixed += np.sqrt(unshared * variance) * rng.standard_normal(tensor.shape)
    sizes = (1.0 + rng.permutation(len(tensor))).reshape(by_feature) ** -decay
    return np.asarray(mixed * sizes / np.sqrt(np.mean(sizes**2)))


def body_and_arms(levels: Sequence[int], arms: int, body: int) -> Mask:
    """The observed set O of equation (6), as a mask over the cells."""
    index = np.indices(levels)
    return np.asarray((index < body).all(axis=0) | ((index >= arms).sum(axis=0) <= 1))


def draw_rows(
    coef: Floats,
    cells: Indices,
    rng: np.random.Generator,
    correlation: float = 0.0,
    noise: float = 1.0,
    noise_df: float | None = None,
) -> tuple[Floats, Floats]:
    """Standard normal features and a response for one row in each of `cells` (rows × q)."""
    x = rng.standard_normal((len(cells), len(coef)))
    for j in range(1, len(coef) if correlation else 0):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    active = np.flatnonzero(coef.reshape(len(coef), -1).any(axis=1))
    signal = np.einsum("ij,ji->i", x[:, active], coef[active][(slice(None), *cells.T)])
    if noise_df:
        return x, signal + noise * np.sqrt(1 - 2 / noise_df) * rng.standard_t(noise_df, len(cells))
    return x, signal + noise * rng.standard_normal(len(cells))

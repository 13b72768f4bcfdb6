"""Array types and the few linear-algebra routines that several stages share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]  # for an array of any type, such as stored features or labels
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]  # positions, codes and counts
Mask = NDArray[np.bool_]
Sparse = Any  # a SciPy sparse array, for which there are no type stubs
Matrix = Floats | Sparse
NULL = 1e-10  # eigenvalues of a Gram matrix below this share of the largest are rounding error
_MOST_DENSE = 30_000  # entries, up to which a dense product beats a sparse one's overhead
_FEW_ZEROS = 8  # entries for each that is stored; a sparse product is slower by more than that
_TINY = 36  # entries of a matrix, up to which a call to BLAS takes longer than its product
_WORTH_CHOLESKY = 16  # rows of a matrix, from which its half of the work repays a call for each


def as_dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def dense_if_small(matrix: Sparse) -> Matrix:
    """Dense where products with it are then quicker: if it is small, or has few zeros."""
    entries = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if entries <= max(_MOST_DENSE, _FEW_ZEROS * matrix.nnz) else matrix


def positive_part(gram: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of a Gram matrix that exceed rounding error, and their eigenvectors."""
    values, vectors = np.linalg.eigh(gram)
    keep = values > NULL * values.max(initial=0.0)
    return values[keep], vectors[:, keep]


def inverse_root(gram: Floats) -> Floats:
    """W (d × rank) with W W' a generalised inverse of `gram`, whatever its columns' scales."""
    scale = np.sqrt(np.maximum(np.diagonal(gram), 0.0))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = positive_part(gram / np.outer(scale, scale))
    return vectors / np.sqrt(values) / scale[:, None]


def orthonormalised(matrix: Floats) -> tuple[Floats, Floats]:
    """Q and R of a tall matrix. On small ones `np.linalg.qr` spends most of its time in Python."""
    reflectors, scales, *_ = lapack.dgeqrf(matrix)
    basis = lapack.dorgqr(reflectors, scales)[0]
    return basis, basis.T @ matrix


def solve_positive(system: Floats, sides: Floats) -> Floats:
    """The solution of a positive definite system, without SciPy's checks and copies."""
    _, solution, failed = lapack.dposv(system.T, sides, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The system is not positive definite.")
    return np.asarray(solution)


def inverse_positive(matrices: Floats) -> Floats:
    """The inverse of a positive definite matrix, or of each in a stack."""
    size = matrices.shape[-1]
    if size < _WORTH_CHOLESKY:
        return np.asarray(np.linalg.inv(matrices))
    inverses = np.empty(matrices.shape)
    stacks = matrices.reshape(-1, size, size), inverses.reshape(-1, size, size)
    for matrix, inverse in zip(*stacks, strict=True):
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        if failed:  # rounding error has outweighed the least eigenvalue
            inverse[:] = np.linalg.inv(matrix)
        else:
            root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
            np.matmul(root.T, root, out=inverse)
    return inverses


def triangular_root(gram: Floats) -> Floats:
    """A square L with L L' = `gram`, by pivoted Cholesky. Columns beyond the rank are zero."""
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, lower=True)
    root = np.zeros(gram.shape)
    root[pivots - 1, :rank] = np.tril(factor[:, :rank])
    return root


def normal_draws(covariance: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """From N(0, `covariance`), which may be singular: d × `draws`."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T  # whatever the vectors' signs
    return np.asarray(root @ rng.standard_normal((len(values), draws)))


def matvec(matrices: Floats, vectors: Floats) -> Floats:
    """(G × m × d) times (G × d), cell by cell."""
    if matrices.ndim == 3 and vectors.ndim == 2 and matrices.size <= _TINY * len(matrices):
        return np.asarray(np.einsum("gij,gj->gi", matrices, vectors))
    return np.asarray(np.matmul(matrices, vectors[..., None])[..., 0])


def outer(left: Floats, right: Floats) -> Floats:
    """The outer product of each pair of rows."""
    return left[:, :, None] * right[:, None, :]


def conjugate_gradient(
    apply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    residual: Floats,
    steps: int,
    tolerance: float = 1e-10,
) -> Floats:
    """x with apply(x) ≈ residual, from zero; stops once the residual has shrunk by `tolerance`."""
    solution = np.zeros_like(residual)
    direction = precondition(residual)
    size = first = np.vdot(residual, direction)
    for _ in range(steps):
        if size <= tolerance**2 * first:
            break
        image = apply(direction)
        curvature = np.vdot(direction, image)
        if curvature <= 0:
            break
        solution += size / curvature * direction
        residual = residual - size / curvature * image
        scaled = precondition(residual)
        size, previous = np.vdot(residual, scaled), size
        direction = scaled + size / previous * direction
    return solution

"""Solving B w = b where B may be singular, badly scaled or huge."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import linalg

from dgtd_learners import blas
from dgtd_learners.aliases import Floats, Matrix
from dgtd_learners.learners.moments import Moments

MOST_DENSE_FEATURES = 2500
MOST_DENSE_STATES = 500  # iteration is quick on tabular features, so it takes over sooner
# Directions of the scaled B with eigenvalues well below this count as dependent features.
_CUTOFF = 1e-11
# A shift below this share of its column's largest entry would be lost to rounding.
_VISIBLE = 1e-13
_SOUND = 1e-9  # with ε/λ below this, the last term of the pseudo-inverse is lost to rounding
_RESIDUAL, _MOST_ITERATIONS = 1e-12, 1000


def solve(sums: Moments, right: Floats | None = None, caution: float = 0.0) -> Floats:
    """(K, m, q): B⁻¹ b for each b in `right`, which by default is each agent's own.

    B is scaled by the features' sizes. Features never seen get weight 0, and so do dependent
    directions. With `caution`, so do features and directions that are fainter than that.
    """
    right = sums.b if right is None else right
    out, cutoff = np.zeros(right.shape), max(_CUTOFF, caution)
    with blas.few_threads(*right.shape[:0:-1]), np.errstate(all="ignore"):
        for stream, seen in enumerate(sums.seen(caution)):
            if not seen.any():
                continue
            kept = slice(None) if seen.all() else np.flatnonzero(seen)
            scale = 1 / np.sqrt(sums.energy[stream, kept])
            B = sums.B if sparse.issparse(sums.B) else sums.B[stream]
            B = B if seen.all() else B[kept][:, kept]
            scaled = _solve_scaled(B, scale, (right[stream][:, kept] * scale).T, cutoff)
            out[stream][:, kept] = scaled.T * scale
    return out


def _solve_scaled(B: Matrix, scale: Floats, right: Floats, cutoff: float) -> Floats:
    if isinstance(B, np.ndarray):
        matrix = B * scale
        matrix *= scale[:, None]
        return _solve_dense(matrix, right, cutoff)
    scaled = sparse.csr_array(sparse.diags_array(scale) @ B @ sparse.diags_array(scale))
    tabular = (scaled.data > 0).sum() <= len(scale)
    if len(scale) <= (MOST_DENSE_STATES if tabular else MOST_DENSE_FEATURES):
        return _solve_dense(scaled.toarray(), right, cutoff)
    solution = _iterate(scaled, right)
    if solution is not None:
        return solution
    # Iteration is slow where states have few routes between them, and then the factors are sparse.
    shift = np.full(len(scale), cutoff)
    factors = linalg.splu(sparse.csc_array(scaled + sparse.diags_array(shift)))
    return _pseudo_inverse(factors.solve, shift, right)


def _solve_dense(matrix: Floats, right: Floats, cutoff: float) -> Floats:
    largest = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    shift, diagonal = np.maximum(cutoff, _VISIBLE * largest), np.diag_indices(len(matrix))
    matrix[diagonal] += shift
    # LAPACK sees our rows as its columns.
    factors, pivots, singular = lapack.dgetrf(matrix.T, overwrite_a=True)
    if singular:  # the shift can cancel a negative eigenvalue
        factors[diagonal] = np.where(factors[diagonal] == 0, shift, factors[diagonal])
    return _pseudo_inverse(lambda b: lapack.dgetrs(factors, pivots, b, trans=1)[0], shift, right)


def _pseudo_inverse(shifted: Callable[[Floats], Floats], shift: Floats, right: Floats) -> Floats:
    """With G = (B + εI)⁻¹ and R = εG, this is (I + R - 2R²) G b.

    That equals B⁻¹ b up to 3 (ε/λ)² along an eigenvalue λ, and is 0 where λ is 0: a pseudo-inverse
    at the price of an LU.
    """
    first = shifted(right)
    second = shifted(shift[:, None] * first)
    if (np.abs(second).max(axis=0) <= _SOUND * np.abs(first).max(axis=0)).all():
        return first + second
    return first + second - 2 * shifted(shift[:, None] * second)


def _iterate(matrix: sparse.csr_array, right: Floats) -> Floats | None:
    """All columns at once by BiCGSTAB, or `None` if it does not get there."""
    sizes = np.abs(right).max(axis=0)
    sizes[sizes == 0] = 1.0
    target = (right / sizes).ravel()
    operator = linalg.LinearOperator(
        (right.size, right.size), lambda x: (matrix @ x.reshape(right.shape)).ravel(), dtype=float
    )
    # A sparse first residual can make the method break down, so it does not start from 0.
    guess = np.cos(np.arange(right.size)) * np.repeat([right.any(axis=0)], len(right), 0).ravel()
    found, _ = linalg.bicgstab(operator, target, guess, rtol=_RESIDUAL, maxiter=_MOST_ITERATIONS)
    close = np.linalg.norm(operator @ found - target) <= 100 * _RESIDUAL * np.linalg.norm(target)
    return found.reshape(right.shape) * sizes if close else None

"""Running sums B = Σ z eᵀ and b_i = Σ z r_i, and each agent's solution of B w = b_i."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dgtd_learners.kernels import inlined, kernel
from dgtd_learners.kernels.machine.intrinsics import call
from dgtd_learners.kernels.machine.lanes import NARROW, WIDTH, load, opaque, store
from dgtd_learners.kernels.samples import (
    PHI,
    Cursor,
    E,
    Samples,
    Z,
    read,
    support_column,
    support_size,
)

# Directions of the scaled B with eigenvalues well below this count as dependent features.
CUTOFF = 1e-11
# A feature with less than this share of the largest one's Σ φ² counts as not yet seen. The far tail
# of an RBF would otherwise get a weight too large to average without loss.
FAINT = 1e-40
FORGOTTEN = 1e-280
# A shift below this share of its column's largest entry would be lost to rounding.
_VISIBLE = 1e-13
STAGED = 4


class Moments(NamedTuple):
    """Per stream: q rows of B, a row of Σ φ², then a row b_i for each agent on the stream.

    Samples go into `recent`, which is folded into `past` now and then. That keeps rounding
    errors small on long runs, and is where old data is discounted.
    """

    recent: NDArray  # (K * (q + 1 + agents per stream), Q)
    past: NDArray
    retention: float  # per step


class Workspace(NamedTuple):
    """Scratch arrays and LAPACK's entry points."""

    getrf: int
    getrs: int
    integers: NDArray  # int32: order, right-hand sides, leading dimension, status, "T", pivots
    seen: NDArray  # (q,)
    scale: NDArray  # (q,)
    shift: NDArray  # (q,)
    matrix: NDArray  # (q, q)
    terms: NDArray  # (2, agents per stream, q)
    stage: NDArray  # (STAGED, 3, Q) samples that are added together


@inlined
def _add(rows: NDArray, row: int, factor: float, cursor: Cursor, stream: int, which: int) -> None:
    """rows[row] += factor times one of a sparse sample's vectors."""
    for entry in range(support_size(cursor)):
        k = support_column(cursor, entry)
        rows[row, k] += factor * cursor.vectors[stream, which, k]


@inlined
def _add_sparse(rows: NDArray, rewards: NDArray, cursor: Cursor) -> None:
    q = len(cursor.support) - 1
    for entry in range(support_size(cursor)):
        k = support_column(cursor, entry)
        if cursor.vectors[0, Z, k] != 0.0:
            _add(rows, k, cursor.vectors[0, Z, k], cursor, 0, E)
            rows[q, k] += cursor.vectors[0, PHI, k] ** 2
    for i in range(len(rewards)):
        _add(rows, q + 1 + i, rewards[i], cursor, 0, Z)


@inlined
def _add_four(rows: NDArray, row: int, factors: tuple, stage: NDArray, which: int) -> None:
    """rows[row] += four staged vectors times their factors, in order: grouping changes no bit."""
    a, b, c, d = factors
    k = 0 if (a != 0.0) | (b != 0.0) | (c != 0.0) | (d != 0.0) else rows.shape[1]
    while k < rows.shape[1]:
        first_two = (
            load(rows, (row, k), NARROW)
            + a * load(stage, (0, which, k), NARROW)
            + b * load(stage, (1, which, k), NARROW)
        )
        store(
            rows,
            (row, k),
            first_two
            + c * load(stage, (2, which, k), NARROW)
            + d * load(stage, (3, which, k), NARROW),
        )
        k = opaque(k + WIDTH)


@inlined
def _add_dense(
    rows: NDArray, stage: NDArray, samples: Samples, cursor: Cursor, stream: int, steps: tuple
) -> None:
    """Add up to four steps with one pass over the sums."""
    t, last = steps
    q, agents = len(cursor.support) - 1, len(rows) - len(cursor.support)
    for slot in range(STAGED):
        real = t + slot < last
        if real:
            read(samples, t + slot, stream, cursor)
        counts = 1.0 if real and samples.ratios[t + slot, stream] != 0.0 else 0.0
        k = 0
        while k < rows.shape[1]:
            phi = load(cursor.vectors, (stream, PHI, k), NARROW)
            store(rows, (q, k), load(rows, (q, k), NARROW) + (counts * phi) * phi)
            store(stage, (slot, E, k), load(cursor.vectors, (stream, E, k), NARROW))
            store(stage, (slot, Z, k), counts * load(cursor.vectors, (stream, Z, k), NARROW))
            k = opaque(k + WIDTH)
    for k in range(q):
        _add_four(
            rows, k, (stage[0, Z, k], stage[1, Z, k], stage[2, Z, k], stage[3, Z, k]), stage, E
        )
    r, t1, t2, t3 = (
        samples.rewards,
        min(t + 1, last - 1),
        min(t + 2, last - 1),
        min(t + 3, last - 1),
    )
    for i in range(agents):
        own = stream + i
        _add_four(rows, q + 1 + i, (r[t, own], r[t1, own], r[t2, own], r[t3, own]), stage, Z)


@kernel
def accumulate(
    sums: Moments, work: Workspace, samples: Samples, cursor: Cursor, first: int, last: int
) -> None:
    """Add steps `first` to `last - 1`."""
    if len(samples.features.starts) and cursor.lam == 0.0:
        for t in range(first, last):
            read(samples, t, 0, cursor)
            _add_sparse(sums.recent, samples.rewards[t], cursor)
        return
    height = len(sums.recent) // len(cursor.carry)
    for stream in range(len(cursor.carry)):
        rows = sums.recent[stream * height : (stream + 1) * height]
        for t in range(first, last, STAGED):
            _add_dense(rows, work.stage, samples, cursor, stream, (t, last))


@kernel
def fold(sums: Moments, steps: int) -> None:
    """Move the sums of the last `steps` steps into the past."""
    kept = sums.retention**steps
    for row in range(len(sums.past)):
        for k in range(sums.past.shape[1]):
            sums.past[row, k] = kept * sums.past[row, k] + sums.recent[row, k]
            sums.recent[row, k] = 0.0


@inlined
def _lu_solve(work: Workspace, right: NDArray) -> None:
    n = work.integers.ctypes.data
    lu, rhs = work.matrix.ctypes.data, right.ctypes.data
    call(work.getrs, (n + 16, n, n + 4, lu, n + 8, n + 20, rhs, n + 8, n + 12))


@inlined
def _factorise(sums: Moments, work: Workspace, top: int, n: int, cutoff: float) -> None:
    """The LU factors of the scaled and shifted B, on the `n` features that were seen."""
    for c in range(n):
        work.shift[c] = cutoff
    for a in range(n):
        row = top + work.seen[a]
        for c in range(n):
            entry = sums.past[row, work.seen[c]] + sums.recent[row, work.seen[c]]
            entry = work.matrix[a, c] = entry * work.scale[a] * work.scale[c]
            work.shift[c] = max(work.shift[c], _VISIBLE * abs(entry))
    for c in range(n):
        work.matrix[c, c] += work.shift[c]
    size = work.integers.ctypes.data
    call(work.getrf, (size, size, work.matrix.ctypes.data, size + 8, size + 20, size + 12))
    for c in range(n):
        if work.matrix[c, c] == 0.0:  # the shift can cancel a negative eigenvalue
            work.matrix[c, c] = work.shift[c]


@kernel
def solve(sums: Moments, work: Workspace, out: NDArray, caution: float) -> None:
    """Write each agent's B⁻¹ b_i into its row of `out`.

    B is scaled by the features' sizes, and features never seen get weight 0. With the shifted
    inverse G = (B + εI)⁻¹ and R = εG, the solution is (I + R - 2R²) G b. That equals B⁻¹ b up to
    3 (ε/λ)² along an eigenvalue λ, and is 0 where λ is 0: a pseudo-inverse at the price of an LU.

    `caution`, if it is larger, stands in for both `FAINT` and `CUTOFF`.
    """
    q, agents = len(work.seen), work.terms.shape[1]
    for stream in range(len(out) // agents):
        top = stream * (q + 1 + agents)
        n, floor, faint = 0, FORGOTTEN, max(FAINT, caution)
        for k in range(q):
            floor = max(floor, faint * (sums.past[top + q, k] + sums.recent[top + q, k]))
        for k in range(q):
            energy = sums.past[top + q, k] + sums.recent[top + q, k]
            if energy > floor:
                work.seen[n], work.scale[n] = k, 1.0 / np.sqrt(energy)
                n += 1
        for i in range(agents):
            for k in range(q):
                out[stream + i, k] = 0.0
        if n == 0:
            continue
        term, result = work.terms[0], work.terms[1]
        for i in range(agents):
            row = top + q + 1 + i
            for a in range(n):
                entry = sums.past[row, work.seen[a]] + sums.recent[row, work.seen[a]]
                term[i, a], result[i, a] = entry * work.scale[a], 0.0
        work.integers[0], work.integers[1], work.integers[2] = n, agents, q
        _factorise(sums, work, top, n, max(CUTOFF, caution))
        for coefficient in (1.0, 1.0, -2.0):
            _lu_solve(work, term)
            for i in range(agents):
                for a in range(n):
                    result[i, a] += coefficient * term[i, a]
                    term[i, a] *= work.shift[a]
        for i in range(agents):
            for a in range(n):
                out[stream + i, work.seen[a]] = result[i, a] * work.scale[a]

"""The directions of preconditioned steps. They are made from the features alone."""

from typing import NamedTuple

import numpy as np

from dgtd_learners.aliases import Floats
from dgtd_learners.kernels import inlined, kernel
from dgtd_learners.kernels.gradient import Job
from dgtd_learners.kernels.machine.simd import Span, load, store, total, zero
from dgtd_learners.kernels.samples import (
    PHI,
    Cursor,
    E,
    Z,
    loaded,
    read,
    support_column,
    support_size,
)

# A step of this length, in units of its sample's own scale, cannot overshoot.
LONGEST_STEP = 0.5


class Metric(NamedTuple):
    """For K streams. A matrix has q rows, or one if it is a diagonal."""

    matrices: Floats  # (K, 3, rows, Q): those for φ, e and z, transposed
    sums: Floats  # (K, 2, rows, Q): Σ φφᵀ and Σ z eᵀ
    peaks: Floats  # (K, Q): the largest |φ| so far
    sizes: Floats  # (K, 3): since the matrices were made, Σ s, Σ s² and the count of outliers


@inlined
def _add_sample(metric: Metric, cursor: Cursor, stream: int, span: Span) -> bool:
    """Add to the sums and the peaks. True if the sample has a feature that the matrices lack."""
    vectors, sums, peaks = cursor.vectors[stream], metric.sums[stream], metric.peaks[stream]
    P, full, new = metric.matrices[stream, PHI], sums.shape[1] > 1, False
    entries = support_size(cursor)
    for entry in range(entries):
        j = np.uint64(support_column(cursor, entry))
        phi = vectors[PHI, j]
        if abs(phi) > peaks[j]:
            peaks[j] = abs(phi)
        new |= (phi != 0.0) & (P[j if full else np.uint64(0), j] == 0.0)
        if not full:
            sums[0, 0, j] += phi * phi
            sums[1, 0, j] += vectors[Z, j] * vectors[E, j]  # all of B, if q is 1
    for k in range(0, vectors.shape[1] if full else 0, len(span)):
        phis, es = load(vectors, (PHI, k), span), load(vectors, (E, k), span)
        for entry in range(entries):
            j = np.uint64(support_column(cursor, entry))
            store(sums, (0, j, k), load(sums, (0, j, k), span) + vectors[PHI, j] * phis)
            store(sums, (1, j, k), load(sums, (1, j, k), span) + vectors[Z, j] * es)
    return new


@inlined
def _multiply(matrices: Floats, cursor: Cursor, stream: int, out: Floats, span: Span) -> float:
    """Fill `out` (3, Q) with each matrix times its vector, and return the sample's size s."""
    vectors = cursor.vectors[stream]
    of_phi, of_e, of_z = zero(span), zero(span), zero(span)
    for k in range(0, vectors.shape[1], len(span)):
        own_phi, own_z, own_e = loaded(cursor.vectors, stream, k, span, True)
        if matrices.shape[1] == 1:
            phi = own_phi * load(matrices, (PHI, 0, k), span)
            e = own_e * load(matrices, (E, 0, k), span)
            z = own_z * load(matrices, (Z, 0, k), span)
        else:
            phi, e, z = zero(span), zero(span), zero(span)
            for entry in range(support_size(cursor)):
                j = np.uint64(support_column(cursor, entry))
                phi += vectors[PHI, j] * load(matrices, (PHI, j, k), span)
                e += vectors[E, j] * load(matrices, (E, j, k), span)
                z += vectors[Z, j] * load(matrices, (Z, j, k), span)
        store(out, (PHI, k), phi)
        store(out, (E, k), e)
        store(out, (Z, k), z)
        of_phi, of_e, of_z = of_phi + own_phi * phi, of_e + own_e * e, of_z + own_z * z
    return max(total(of_phi), abs(total(of_z))) + total(of_e)


@kernel
def directions(metric: Metric, job: Job, rate: float, out: Floats) -> None:
    """Fill `out` (T, K, 3, Q) so that α times a direction is `rate` times a matrix's product."""
    cursor, span = job.cursor, job.span
    for stream in range(len(cursor.carry)):
        for t in range(len(out)):
            read(job.samples, job.used + t, stream, cursor)
            own = out[t, stream]
            size = _multiply(metric.matrices[stream], cursor, stream, own, span)
            too_long = rate * size > LONGEST_STEP
            factor = (LONGEST_STEP / size if too_long else rate) / job.alphas[t]
            for which in range(3):
                for k in range(0, own.shape[1], len(span)):
                    store(own, (which, k), factor * load(own, (which, k), span))
            size = min(size, LONGEST_STEP / rate)  # as the step was taken
            metric.sizes[stream, 0] += size
            metric.sizes[stream, 1] += size * size
            metric.sizes[stream, 2] += _add_sample(metric, cursor, stream, span) or too_long

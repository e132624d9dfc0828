"""Transitions as the kernels read them: the vectors φ, e = φ - γφ' and the trace z."""

from typing import NamedTuple

from dgtd_learners.aliases import Flags, Floats, Integers
from dgtd_learners.kernels import inlined, kernel
from dgtd_learners.kernels.machine.simd import NARROW, WIDTH, Span, Vector, load, pack, store
from dgtd_learners.kernels.traces import NEGLIGIBLE_TRACE

PHI, E, Z = 0, 1, 2
DENSE = -1


class PackedFeatures(NamedTuple):
    """Feature vectors: dense (T, K, q), or CSR with K = 1. The other form is left empty."""

    dense: Floats
    starts: Integers
    columns: Integers
    values: Floats


class Samples(NamedTuple):
    """T steps of K streams, where K is 1 or the number of agents."""

    features: PackedFeatures
    next_features: PackedFeatures
    rewards: Floats  # (T, n)
    terminated: Flags  # (T, K)
    truncated: Flags
    ratios: Floats
    off_policy: bool


class Cursor(NamedTuple):
    """The current sample of each stream."""

    gamma: float
    lam: float
    vectors: Floats  # (K, 3, padded q), indexed by PHI, E and Z
    carry: Floats  # (K,) how much of the trace survives into the next step
    support: Integers  # (q + 1,) the non-zero columns of a sparse sample, then how many, or DENSE


@inlined
def _padded_load(array: Floats, t: int, stream: int, k: int) -> Vector:
    left = array.shape[2] - k
    if left >= WIDTH:
        return load(array, (t, stream, k), NARROW)
    second = array[t, stream, k + 1] if left > 1 else 0.0
    third = array[t, stream, k + 2] if left > 2 else 0.0
    return pack(array[t, stream, k], second, third, 0.0)


@kernel
def _scatter(samples: Samples, t: int, discount: float, cursor: Cursor) -> None:
    vectors, support = cursor.vectors, cursor.support
    was_dense = support[-1] == DENSE
    for entry in range(vectors.shape[2] if was_dense else support[-1]):
        k = entry if was_dense else support[entry]
        vectors[0, PHI, k] = vectors[0, E, k] = 0.0
        if cursor.lam == 0.0:
            vectors[0, Z, k] = 0.0
    count = 0
    now, then = samples.features, samples.next_features
    for entry in range(now.starts[t], now.starts[t + 1]):
        k = support[count] = now.columns[entry]
        vectors[0, PHI, k] = vectors[0, E, k] = now.values[entry]
        if cursor.lam == 0.0:
            vectors[0, Z, k] = samples.ratios[t, 0] * now.values[entry]
        count += 1
    for entry in range(then.starts[t], then.starts[t + 1]):
        k = then.columns[entry]
        vectors[0, E, k] -= discount * then.values[entry]
        if vectors[0, PHI, k] == 0.0:
            support[count] = k
            count += 1
    support[-1] = count if cursor.lam == 0.0 else DENSE


@kernel
def _advance_trace(samples: Samples, t: int, stream: int, cursor: Cursor) -> None:
    """Take z ← ρ (γλ z + φ), cut at the end of an episode."""
    vectors, carry, ratio = cursor.vectors, cursor.carry[stream], samples.ratios[t, stream]
    for k in range(vectors.shape[2]):
        trace = ratio * (carry * vectors[stream, Z, k] + vectors[stream, PHI, k])
        vectors[stream, Z, k] = 0.0 if abs(trace) < NEGLIGIBLE_TRACE else trace
    ended = samples.terminated[t, stream] or samples.truncated[t, stream]
    cursor.carry[stream] = 0.0 if ended else cursor.gamma * cursor.lam


@inlined
def read(samples: Samples, t: int, stream: int, cursor: Cursor) -> None:
    """Move the cursor of `stream` to step `t`."""
    discount = 0.0 if samples.terminated[t, stream] else cursor.gamma
    vectors = cursor.vectors
    if len(samples.features.starts):
        _scatter(samples, t, discount, cursor)
    else:
        cursor.support[-1] = DENSE
        ratio = samples.ratios[t, stream]
        for k in range(0, vectors.shape[2], WIDTH):
            phi = _padded_load(samples.features.dense, t, stream, k)
            following = _padded_load(samples.next_features.dense, t, stream, k)
            store(vectors, (stream, PHI, k), phi)
            store(vectors, (stream, E, k), phi - discount * following)
            if cursor.lam == 0.0:
                store(vectors, (stream, Z, k), ratio * phi)
    if cursor.lam > 0.0:
        _advance_trace(samples, t, stream, cursor)


@inlined
def loaded(
    vectors: Floats, i: int, k: int, span: Span, general: bool
) -> tuple[Vector, Vector, Vector]:
    """φ, z and e from column `k` on. Unless `general`, the trajectory is shared and z is φ."""
    stream = i if general and len(vectors) > 1 else 0
    phi = load(vectors, (stream, PHI, k), span)
    z = load(vectors, (stream, Z, k), span) if general else phi
    return phi, z, load(vectors, (stream, E, k), span)


@inlined
def support_size(cursor: Cursor) -> int:
    """How many columns of the current sample may be non-zero."""
    return len(cursor.support) - 1 if cursor.support[-1] == DENSE else cursor.support[-1]


@inlined
def support_column(cursor: Cursor, entry: int) -> int:
    """The column of one of them."""
    return entry if cursor.support[-1] == DENSE else cursor.support[entry]

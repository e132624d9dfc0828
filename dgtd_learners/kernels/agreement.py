"""How agents follow the mean of their vectors z_i, sending one vector a round."""

from typing import NamedTuple

import numpy as np

from dgtd_learners.aliases import Floats
from dgtd_learners.kernels import inlined, kernel
from dgtd_learners.kernels.links import (
    ROUNDS,
    Link,
    Links,
    Neighbours,
    Wiring,
    difference,
    link_at,
    neighbours,
    open_round,
)
from dgtd_learners.kernels.machine.simd import NARROW, WIDTH, Vector, load, opaque, store


class TrackerState(NamedTuple):
    """Primal-dual iteration for min Σ ‖w_i - z_i‖² subject to Lw = 0.

    Each link has a dual y, which its two ends hold with opposite signs and change only together.
    So μ_i = β Σ_j y_ij cancels over the network to the last bit, whichever links are up. A running
    μ_i would keep the rounding errors of a z_i that was briefly huge, and be biased for ever.
    """

    z: Floats  # (n, Q)
    y: Floats  # (slots + 1, Q); the last row stays 0, and stands for a link that does not exist
    w: Floats  # (2, n + halo, Q); the parity of the round count says which copy is current
    primal_gain: float
    dual_gain: float


@inlined
def _link(x: TrackerState, old: Floats, w: Vector, link: Link, k: int) -> Vector:
    """Update one link's dual, and return that link's part of (Lw)_i + μ_i."""
    slot, apart = link[0], difference(link, w, old, k, NARROW)
    y = load(x.y, (slot, k), NARROW) + apart
    store(x.y, (slot, k), y)
    return apart + x.dual_gain * y


@inlined
def _agent_round(x: TrackerState, wiring: Wiring, near: Neighbours, now: int, others: bool) -> None:
    old, new, i = x.w[now & 1], x.w[~now & 1], near.agent
    k = 0
    while k < x.z.shape[1]:
        w = load(old, (i, k), NARROW)
        Lw_plus_mu = _link(x, old, w, near.first, k) + _link(x, old, w, near.second, k)
        if others:
            for slot in range(np.uint64(near.others_start), np.uint64(near.others_stop)):
                Lw_plus_mu += _link(x, old, w, link_at(wiring, slot), k)
        theta = load(x.z, (i, k), NARROW) - w
        store(new, (i, k), w + x.primal_gain * theta - Lw_plus_mu)
        k = opaque(k + WIDTH)


@kernel
def track(x: TrackerState, links: Links, rounds: int) -> None:
    """Run `rounds` rounds."""
    for _ in range(rounds):
        now = links.counters[ROUNDS]
        open_round(links, x.w[now & 1])
        for i in range(len(x.z)):
            near = neighbours(links.wiring, i, True)
            if near.others_start < near.others_stop:
                _agent_round(x, links.wiring, near, now, True)
            else:  # a literal False compiles to a faster loop
                _agent_round(x, links.wiring, near, now, False)

"""The neighbour exchange: the one place where an agent reads anything of another agent's.

A round is `open_round`, then `neighbours` and `laplacian` for each agent. Whether the links are
fixed, fail at random or cross to another process is settled here, unseen by the update rules.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dgtd_learners.aliases import Floats, Integers
from dgtd_learners.kernels import inlined, kernel
from dgtd_learners.kernels.failures import LinkSchedule, draw_weights
from dgtd_learners.kernels.machine.intrinsics import call
from dgtd_learners.kernels.machine.simd import Span, Vector, load

ROUNDS, FLOATS = 0, 1
Link: TypeAlias = tuple[int, int, float]  # its slot, the neighbour's row, and its weight


class Halo(NamedTuple):
    """Messages that cross to other processes. Arrivals land after the local agents' rows."""

    sendrecv: int  # address of a function that sends `outbox` and fills `inbox`; 0 in one process
    rows: Integers
    outbox: Floats
    inbox: Floats


class Wiring(NamedTuple):
    """The local agents' links in CSR form, with this round's weights."""

    starts: NDArray[np.uint32]
    neighbour: NDArray[np.uint32]
    weight: Floats


class Links(NamedTuple):
    """All that a round needs."""

    wiring: Wiring
    busiest: int  # the most links that any agent has
    every: int
    message_floats: int
    counters: Integers  # the `Exchange`'s, indexed by ROUNDS and FLOATS
    changing: bool
    schedule: LinkSchedule
    halo: Halo


@kernel
def _exchange_halo(halo: Halo, messages: Floats) -> None:
    width = messages.shape[1]
    for row in range(len(halo.rows)):
        for k in range(width):
            halo.outbox[row, k] = messages[halo.rows[row], k]
    call(halo.sendrecv)
    first = len(messages) - len(halo.inbox)
    for row in range(len(halo.inbox)):
        for k in range(width):
            messages[first + row, k] = halo.inbox[row, k]


@inlined
def open_round(links: Links, messages: Floats) -> None:
    """Make the neighbours' rows of `messages` readable, and count the traffic."""
    up = len(links.wiring.weight)
    if up == 0:
        return
    if links.changing:
        up = draw_weights(links.schedule, links.wiring.weight, links.counters[ROUNDS])
    if links.halo.sendrecv:
        _exchange_halo(links.halo, messages)
    links.counters[ROUNDS] += 1
    links.counters[FLOATS] += up * links.message_floats


class Neighbours(NamedTuple):
    """One agent's links. The first two stay in registers; any others are a range of slots."""

    agent: int
    first: Link
    second: Link
    others_start: int
    others_stop: int


@inlined
def link_at(wiring: Wiring, slot: int) -> Link:
    """The link that has `slot`."""
    return slot, int(wiring.neighbour[np.uint64(slot)]), wiring.weight[np.uint64(slot)]


@inlined
def neighbours(wiring: Wiring, i: int, talking: bool) -> Neighbours:
    """The links of agent `i`, or none if it is not `talking`."""
    start = int(wiring.starts[np.uint64(i)])
    stop = int(wiring.starts[np.uint64(i + 1)]) if talking else start
    absent = len(wiring.weight), i, 0.0  # a slot past the last, which leads back with no weight
    first = link_at(wiring, start) if start < stop else absent
    second = link_at(wiring, start + 1) if start + 1 < stop else absent
    return Neighbours(i, first, second, start + 2, stop)


@inlined
def difference(link: Link, own: Vector, messages: Floats, k: int, span: Span) -> Vector:
    """One link's part of (L x)_i, where `own` is x_i at column `k`."""
    _, neighbour, weight = link
    return weight * (own - load(messages, (neighbour, k), span))


@inlined
def laplacian(
    wiring: Wiring, near: Neighbours, messages: Floats, k: int, span: Span, others: bool
) -> Vector:
    """The SIMD vector at column `k` of (L x)_i. L is symmetric, so these sum to 0 over agents.

    A caller whose agents have at most two links passes a literal False, and gets a faster loop.
    """
    own = load(messages, (near.agent, k), span)
    result = difference(near.first, own, messages, k, span)
    result += difference(near.second, own, messages, k, span)
    if others:
        for slot in range(np.uint64(near.others_start), np.uint64(near.others_stop)):
            result += difference(link_at(wiring, slot), own, messages, k, span)
    return result

"""The neighbour exchange: the one place where an agent reads anything of another agent's.

A round is `open_round`, then `neighbours` and `laplacian` for each agent. Whether the links are
fixed, fail at random or cross to another process is settled here, unseen by the update rules.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dgtd_learners.aliases import Floats, Integers
from dgtd_learners.kernels import inlined, kernel
from dgtd_learners.kernels.machine.intrinsics import call
from dgtd_learners.kernels.machine.lanes import Lanes, Span, load

ROUNDS, FLOATS = 0, 1


class Schedule(NamedTuple):
    """Which links are up in which round. A *slot* is one end of a link."""

    changing: bool
    drop: float
    gossip: bool
    seed: np.uint64
    n_edges: int
    edge: Integers  # (slots,) the link's number in the whole network
    full_weight: Floats  # (slots,)
    phase_starts: Integers  # (phases + 1,) into the next two; one phase per graph of a sequence
    phase_slot: Integers
    phase_share: Floats  # the link's weight in that phase, as a share of its full weight
    outages: Integers  # (n, 3): slot, first round, round after the last


class Halo(NamedTuple):
    """Messages that cross to other processes. Arrivals land after the local agents' rows."""

    swap: int  # address of a function that sends `outbox` and fills `inbox`; 0 in one process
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
    counters: Integers
    schedule: Schedule
    halo: Halo


@inlined
def _uniform(seed: np.uint64, counter: int) -> float:
    """Output number `counter` of SplitMix64, so that both ends of a link draw the same."""
    x = seed + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((x ^ (x >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def _draw_links(schedule: Schedule, weight: Floats, now: int) -> int:
    """Set the weights of round `now`, and count the slots that are up."""
    first_draw = now * (schedule.n_edges + 1)
    chosen = int(_uniform(schedule.seed, first_draw + schedule.n_edges) * schedule.n_edges)
    for slot in range(len(weight)):
        weight[slot] = 0.0
    phase = now % (len(schedule.phase_starts) - 1)
    for entry in range(schedule.phase_starts[phase], schedule.phase_starts[phase + 1]):
        slot = schedule.phase_slot[entry]
        edge = schedule.edge[slot]
        if not schedule.gossip or edge == chosen:
            up = _uniform(schedule.seed, first_draw + edge) >= schedule.drop
            weight[slot] = up * schedule.phase_share[entry] * schedule.full_weight[slot]
    for row in range(len(schedule.outages)):
        if schedule.outages[row, 1] <= now < schedule.outages[row, 2]:
            weight[schedule.outages[row, 0]] = 0.0
    count = 0
    for slot in range(len(weight)):
        count += weight[slot] > 0.0
    return count


@kernel
def _swap(halo: Halo, messages: Floats) -> None:
    width = messages.shape[1]
    for row in range(len(halo.rows)):
        for k in range(width):
            halo.outbox[row, k] = messages[halo.rows[row], k]
    call(halo.swap)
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
    if links.schedule.changing:
        up = _draw_links(links.schedule, links.wiring.weight, links.counters[ROUNDS])
    if links.halo.swap:
        _swap(links.halo, messages)
    links.counters[ROUNDS] += 1
    links.counters[FLOATS] += up * links.message_floats


class Neighbours(NamedTuple):
    """One agent's links. The first two stay in registers; any others are a range of slots."""

    agent: int
    first: int
    first_weight: float
    second: int
    second_weight: float
    others_start: int
    others_stop: int


@inlined
def neighbours(wiring: Wiring, i: int, talking: bool) -> Neighbours:
    """The links of agent `i`, or none if it is not `talking`."""
    start = int(wiring.starts[np.uint64(i)])
    stop = int(wiring.starts[np.uint64(i + 1)]) if talking else start
    first, first_weight, second, second_weight = i, 0.0, i, 0.0
    if start < stop:
        slot = np.uint64(start)
        first, first_weight = int(wiring.neighbour[slot]), wiring.weight[slot]
    if start + 1 < stop:
        slot = np.uint64(start + 1)
        second, second_weight = int(wiring.neighbour[slot]), wiring.weight[slot]
    return Neighbours(i, first, first_weight, second, second_weight, start + 2, stop)


@inlined
def laplacian(
    wiring: Wiring, near: Neighbours, messages: Floats, k: int, span: Span, others: bool
) -> Lanes:
    """Lanes `k` on of (L x)_i. L is symmetric in every round, so these sum to 0 over agents.

    A caller whose agents have at most two links passes a literal False, and gets a faster loop.
    """
    own = load(messages, (near.agent, k), span)
    result = near.first_weight * (own - load(messages, (near.first, k), span))
    result += near.second_weight * (own - load(messages, (near.second, k), span))
    if others:
        for slot in range(np.uint64(near.others_start), np.uint64(near.others_stop)):
            result += wiring.weight[slot] * (
                own - load(messages, (wiring.neighbour[slot], k), span)
            )
    return result

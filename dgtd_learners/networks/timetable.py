"""When the messages of a tree sum can go, on links that come and go."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dgtd_learners.networks.network import Network, union
from dgtd_learners.networks.tree import Tree

_Counter = TypeVar("_Counter", int, NDArray)
_WORD = 2**64 - 1


def _draw(seed: int, counter: _Counter) -> _Counter:
    """53 bits of SplitMix64's output number `counter`: the draws of `kernels/links.py`."""
    x = (seed + (counter + 1) * 0x9E3779B97F4A7C15) & _WORD
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9 & _WORD
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB & _WORD
    return (x ^ (x >> 31)) >> 11


class Timetable:
    """Follows from the network alone, so every process works out the same one."""

    def __init__(self, network: Network, up: Tree, down: Tree) -> None:
        self._network, self._seed = network, network.link_seed
        self._n_agents = len(up.order)
        self.on_sound_links = max(up.depths()) + max(down.depths())
        self._messages: list[tuple[int, int, int, list[bool]]] = []
        if network.changing and self._n_agents > 1:
            ends = [(agent, up.parent[agent]) for agent in up.order[:0:-1]]
            ends += [(down.parent[agent], agent) for agent in down.order[1:]]
            links = sparse.coo_array(union(network.graph))
            self._keys = np.unique(self._key(links.row, links.col))
            self._n_edges = len(self._keys)
            self._messages = self._on_links(*np.array(ends).T)

    def _on_links(self, senders: NDArray, receivers: NDArray) -> list[tuple]:
        """(sender, receiver, the link's number, whether each graph has it) for each message."""
        edges = np.searchsorted(self._keys, self._key(senders, receivers))
        phases = np.array([graph[senders, receivers] > 0 for graph in self._network.graph]).T
        return list(zip(*(x.tolist() for x in (senders, receivers, edges, phases)), strict=True))

    def is_up(self, senders: NDArray, receivers: NDArray, step: int, patience: int) -> NDArray:
        """Whether each link is up in some round from `step` to `step + patience`."""
        if not (self._messages and len(senders)):
            return np.ones(len(senders), bool)
        last, messages = step + patience, self._on_links(senders, receivers)
        return np.array(
            [self._first_up((a, b), e, p, step, last) <= last for a, b, e, p in messages]
        )

    def rounds(self, step: int, patience: int) -> int | None:
        """The rounds of a sum that starts at `step`; None if a message waits over `patience`."""
        if not self._messages:
            return self.on_sound_links
        end, stuck = self._follow(step, patience)
        return None if stuck else end - step

    def cut_off(self, step: int, patience: int) -> list[int]:
        """The agents for which such a sum waits too long."""
        stuck = self._follow(step, patience)[1]
        silent = {
            agent
            for sender, receiver, since in stuck
            for agent in (sender, receiver)
            if (window := self._network.silent.get(agent))
            and max(window[0], since) < min(window[1], since + patience + 1)
        }
        ends = {agent for message in stuck for agent in message[:2]}
        return sorted(silent or ends)

    def _key(self, a: NDArray, b: NDArray) -> NDArray:
        return np.minimum(a, b).astype(np.int64) * self._n_agents + np.maximum(a, b)

    def _follow(self, step: int, patience: int) -> tuple[int, list[tuple[int, int, int]]]:
        """The round after the last message, and (sender, receiver, round) of those that stick."""
        ready, stuck = [step] * self._n_agents, []
        for sender, receiver, edge, phases in self._messages:
            since = ready[sender]
            sent = self._first_up((sender, receiver), edge, phases, since, since + patience)
            if sent > since + patience:
                stuck.append((sender, receiver, since))
                sent = since
            ready[receiver] = max(ready[receiver], sent + 1)
        return max(ready), stuck

    def _first_up(
        self, ends: tuple[int, int], edge: int, phases: list[bool], now: int, last: int
    ) -> int:
        """The first round from `now` in which a link is up, or any round after `last`."""
        network, draws = self._network, self._n_edges + 1
        while now <= last:
            before = now
            for agent in ends if network.silent else ():
                start, stop = network.silent.get(agent, (0, 0))
                now = stop if start <= now < stop else now
            if network.gossip:
                ahead = np.arange(now, now + 2 * draws, dtype=np.uint64)
                chance = _draw(self._seed, ahead * draws + self._n_edges) * 2.0**-53
                chosen = np.flatnonzero((chance * self._n_edges).astype(np.int64) == edge)
                now += int(chosen[0]) if len(chosen) else len(ahead)
            if now == before:
                if (
                    phases[now % len(phases)]
                    and _draw(self._seed, now * draws + edge) * 2.0**-53 >= network.drop
                ):
                    break
                now += 1
        return now

"""The tree all-reduce: sums go up a spanning tree, and the total comes back down."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from dgtd_learners.aliases import Integers

# (outgoing, incoming): sends to, and fills from, the ranks that are the keys
SendRecv = Callable[[Mapping[int, NDArray], Mapping[int, NDArray]], None]


class Tree(NamedTuple):
    """A breadth-first tree."""

    order: list[int]  # the root first, and every agent after its parent
    parent: list[int]  # the root is its own

    def depths(self) -> list[int]:
        """Each agent's distance from the root."""
        depth = [0] * len(self.order)
        for agent in self.order[1:]:
            depth[agent] = depth[self.parent[agent]] + 1
        return depth

    def sizes(self) -> list[int]:
        """The number of agents in each agent's branch, itself included."""
        size = [1] * len(self.order)
        for agent in self.order[:0:-1]:
            size[self.parent[agent]] += size[agent]
        return size


def _breadth_first(links: sparse.csr_array, root: int) -> Tree:
    order, parent = csgraph.breadth_first_order(links, root)
    parent[root] = root
    return Tree(order.tolist(), parent.tolist())


def spanning_trees(links: sparse.csr_array) -> tuple[Tree, Tree]:
    """The way up to a central agent, and the way down. They differ only on a directed graph."""
    across = _breadth_first(links, _breadth_first(links, 0).order[-1])
    root = across.order[-1]
    for _ in range(across.depths()[root] // 2):
        root = across.parent[root]
    return _breadth_first(sparse.csr_array(links.T), root), _breadth_first(links, root)


class _Stage(NamedTuple):
    heads: Integers  # the rows that become subtotals
    adder: sparse.csr_array
    sends: dict[int, list[int]]  # rank: rows
    receives: dict[int, list[int]]


class TreeAllReduce:
    """One process's part in the all-reduce.

    An agent takes the subtotal of its largest branch, adds its own term, and then adds its other
    branches. So a run of agents along largest branches is one left-to-right sum, which is a row of
    a sparse product, and a few products do the whole tree. Where the agents are split between
    processes changes no bit.

    Args:
        up: The tree along which the sums go to the root.
        down: The tree along which the total comes back.
        owners: The rank that holds each agent.
        rank: This process's.
    """

    def __init__(self, up: Tree, down: Tree, owners: Integers, rank: int) -> None:
        owner = owners.tolist()
        runs = _runs(up, owner)
        own = [agent for agent, holder in enumerate(owner) if holder == rank]
        heard = [a for a in up.order[1:] if owner[a] != rank and owner[up.parent[a]] == rank]
        row = {agent: index for index, agent in enumerate(own + heard)}
        self._n_rows, self._root = len(row), row.get(up.order[0])
        self._stages = []
        for stage in runs:
            mine = {head: terms for head, terms in stage.items() if owner[head] == rank}
            columns = [row[term] for terms in mine.values() for term in terms]
            starts = np.cumsum([0, *map(len, mine.values())])
            ones = np.ones(len(columns), np.int8)
            adder = sparse.csr_array((ones, columns, starts), shape=(len(mine), len(row)))
            sends: dict[int, list[int]] = {}
            receives: dict[int, list[int]] = {}
            for head in stage:
                parent = head if up.parent[head] < 0 else up.parent[head]
                source, target = owner[head], owner[parent]
                if source == rank != target:
                    sends.setdefault(target, []).append(row[head])
                elif target == rank != source:
                    receives.setdefault(source, []).append(row[head])
            heads = np.array([row[head] for head in mine], dtype=np.int64)
            self._stages.append(_Stage(heads, adder, sends, receives))
        # A process hears the total once, at its agent nearest the root.
        told_by = {owner[down.order[0]]: -1}
        for agent in down.order[1:]:
            told_by.setdefault(owner[agent], owner[down.parent[agent]])
        self._hears = [told_by[rank]] if told_by[rank] >= 0 else []
        self._tells = [other for other, teller in told_by.items() if teller == rank]

    def __call__(self, terms: NDArray, sendrecv: SendRecv) -> NDArray:
        """(d,) the sum over all agents, from the local agents' (n, d) floats or integers."""
        rows = np.empty((self._n_rows, terms.shape[1]), terms.dtype)
        rows[: len(terms)] = terms
        for heads, adder, sends, receives in self._stages:
            rows[heads] = adder @ rows
            arrivals = {rank: rows[places] for rank, places in receives.items()}
            sendrecv({rank: rows[places] for rank, places in sends.items()}, arrivals)
            for rank, places in receives.items():
                rows[places] = arrivals[rank]
        total = rows[self._root or 0].copy()
        sendrecv({}, dict.fromkeys(self._hears, total))
        sendrecv(dict.fromkeys(self._tells, total), {})
        return total


def _runs(up: Tree, owner: list[int]) -> list[dict[int, list[int]]]:
    """Per stage, {the top agent of a run: its terms in order}. A run needs earlier stages only."""
    size, stage = up.sizes(), [0] * len(owner)
    branches: list[list[int]] = [[] for _ in owner]
    runs: dict[int, list[int]] = {}
    for agent in reversed(up.order):
        below = sorted(branches[agent], key=lambda child: -size[child])
        joins = bool(below) and owner[below[0]] == owner[agent]
        runs[agent] = runs.pop(below[0]) if joins else below[:1]
        runs[agent] += [agent, *below[1:]]
        waits = (stage[child] + (place > 0 or not joins) for place, child in enumerate(below))
        stage[agent] = max(waits, default=0)
        branches[up.parent[agent]].append(agent)
    stages: list[dict[int, list[int]]] = [{} for _ in range(max(stage) + 1)]
    for head, terms in runs.items():
        stages[stage[head]][head] = terms
    return stages

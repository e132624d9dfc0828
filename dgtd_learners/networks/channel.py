"""The one way out of an agent, for whatever depends on its reward."""

import copy
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dgtd_learners.aliases import Floats
from dgtd_learners.networks.network import Network, ranks_of, union
from dgtd_learners.networks.timetable import Timetable
from dgtd_learners.networks.tree import TreeSum, spanning_trees


class Channel:
    """Means over all agents, for the agents of this process, and the count of what they cost.

    Every process makes the same calls in the same order.

    Args:
        network: A resolved network.

    Attributes:
        ranks: The processes. Their `gather` is for what holds no reward.
        agents: The range of agents in this process.
        counters: [rounds, floats sent], to save and to restore in place.
        notes: What a result on this network must warn of.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.ranks, self.secure = network, ranks_of(network), network.secure
        if network.secure:
            raise NotImplementedError("masked sums")
        links = union(network.graph)
        self.n_agents: int = links.shape[0]
        self.agents = self.ranks.own_agents(self.n_agents)
        self.counters = np.zeros(2, dtype=np.int64)
        self.notes: list[str] = []
        up, down = spanning_trees(links)
        held = np.diff(self.ranks.block_starts(self.n_agents))
        self._sum = TreeSum(up, down, np.repeat(range(len(held)), held).tolist(), self.ranks)
        self._timetable = Timetable(network, up, down)
        senders = up.order[1:] + [down.parent[agent] for agent in down.order[1:]]
        self._messages = sum(sender in self.agents for sender in senders)

    @property
    def rounds(self) -> int:
        """Rounds so far."""
        return int(self.counters[0])

    @property
    def floats_sent(self) -> int:
        """Floats that this process's agents have sent."""
        return int(self.counters[1])

    def mean(self, values: Floats, step: int, patience: int) -> Floats | None:
        """Every local agent's copy (n, d) of the mean of all agents' `values` (n, d).

        The sum starts at env step `step`, and a round takes a step. If a message would wait over
        `patience` rounds for its link, nothing is sent, and every process gets None.
        """
        values = np.asarray(values, dtype=np.float64)
        if values.ndim != 2 or len(values) != len(self.agents):
            raise ValueError(f"values must have shape ({len(self.agents)}, d), got {values.shape}")
        self.ranks.require_in_step(int(step), values.shape[1])
        rounds = self._timetable.rounds(int(step), int(patience))
        if rounds is None:
            return None
        total = self._sum(values)
        self.counters += (rounds, self._messages * len(total))
        return np.repeat(total[None] / self.n_agents, len(values), axis=0)

    def cut_off(self, step: int, patience: int) -> list[int]:
        """The agents for whose links `mean` gives None."""
        return self._timetable.cut_off(int(step), int(patience))

    def report(self, rows: NDArray) -> NDArray:
        """All agents' rows (N, ...), unmasked and uncounted: the last step, for the result."""
        return np.concatenate(self.ranks.gather(rows))

    def side(self) -> Self:
        """The same links, with a count of its own."""
        twin = copy.copy(self)
        twin.counters = np.zeros_like(self.counters)
        return twin

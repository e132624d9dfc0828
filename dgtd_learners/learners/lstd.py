"""Least-squares learners that send nothing until their weights are read."""

import warnings

import numpy as np

from dgtd_envs import checks
from dgtd_learners.aliases import Floats
from dgtd_learners.errors import EvaluationWarning
from dgtd_learners.learners import solving
from dgtd_learners.learners.least_squares import LeastSquaresLearner
from dgtd_learners.learners.moments import Moments
from dgtd_learners.networks.channel import Channel
from dgtd_learners.networks.network import GraphLike, Network
from dgtd_learners.transitions import Transitions

_PATIENCE = 1_000_000


class DistributedLSTD(LeastSquaresLearner):
    """Local least squares, then one mean over the network.

    Nothing is sent while sampling. Reading `weights` after new data takes the mean, and counts
    it. On a shared trajectory the result is centralised LSTD's.

    Args:
        graph, n_features, gamma, lam: As in `Learner`.
        communicate_every: Accepted for a uniform interface; there are no rounds to space out.
        pool: With per-agent trajectories, average the matrices (q² floats a message) in place of
            the solutions. Right when the reward is common and each agent covers part of the
            states (Macua et al. 2015); wrong when the rewards and the behaviours both differ.
    """

    def __init__(
        self,
        graph: GraphLike,
        n_features: int,
        gamma: float,
        *,
        lam: float = 0.0,
        communicate_every: int | None = None,
        pool: bool = False,
    ) -> None:
        super().__init__(graph, n_features, gamma, lam=lam, communicate_every=communicate_every)
        checks.one_of("pool", pool, (False, True))
        self.pools = pool

    @property
    def weights(self) -> Floats:
        """(N, q): each agent's estimate after the mean. Under MPI, read it on every rank."""
        if not self.settle(max_rounds=_PATIENCE):
            warnings.warn(
                f"the agents still disagree, as a link stayed down for {_PATIENCE:,} rounds; use "
                "links that fail less",
                EvaluationWarning,
                stacklevel=2,
            )
        return self._finite(self._estimates.copy())

    def peek(self, channel: Channel, patience: int) -> Floats | None:
        """What the agents would agree on now, by a mean through `channel`."""
        if self._agreed_at == self.steps:
            return self.weights
        return self._team_solution(channel, self.steps, patience, self._caution(self.steps))

    def _absorb(self, batch: Transitions) -> None:
        self.own.absorb(batch)

    def _mean(self, values: Floats, channel: Channel, step: int, patience: int) -> Floats | None:
        return channel.mean(values, step, patience)

    def _team_solution(
        self, channel: Channel, step: int, patience: int, caution: float
    ) -> Floats | None:
        sums, n, q = self.own.moments(), len(self.agents), self.n_features
        if not self.pools or self._shared or sums is None:
            return self._mean(self.own.solution(caution), channel, step, patience)
        rows = np.concatenate([sums.B, sums.energy[:, None], sums.b], axis=1)
        pooled = self._mean(rows.reshape(n, -1), channel, step, patience)
        if pooled is None:
            return None
        rows = pooled[:1].reshape(1, q + 2, q)  # every agent has the same
        return solving.solve(Moments(rows[:, :q], rows[:, q], rows[:, q + 1 :]))[0].repeat(n, 0)

    def _settings(self) -> dict[str, object]:
        return {**super()._settings(), "pool": self.pools}


class CentralLSTD(DistributedLSTD):
    """The centralised baseline: LSTD at a server that is sent every reward.

    It takes `DistributedLSTD`'s arguments, and uses the graph only to count the agents. All rows
    of `weights` (N, q) are equal. It counts a round a step, in which each agent uploads its
    reward, and its two feature vectors if the trajectory is its own.
    """

    def _resolve(self, graph: GraphLike) -> Network:
        resolved = super()._resolve(graph)
        if resolved.secure:
            raise ValueError(
                "secure=True cannot hide the rewards from CentralLSTD, whose server is sent all of "
                "them; use method 'auto-dgtd' or 'lstd', which give the same weights"
            )
        return resolved

    @property
    def rounds(self) -> int:
        """One upload a step."""
        return self.steps

    @property
    def floats_sent(self) -> int:
        """Floats uploaded to the server."""
        return self.steps * len(self.agents) * (1 if self._shared else 1 + 2 * self.n_features)

    def _mean(self, values: Floats, channel: Channel, step: int, patience: int) -> Floats:
        return np.tile(channel.report(values).mean(axis=0), (len(values), 1))


class LocalCritics(DistributedLSTD):
    """For features that differ by agent: each keeps the weights of its own reward's value."""

    def _mean(self, values: Floats, channel: Channel, step: int, patience: int) -> Floats:
        return values

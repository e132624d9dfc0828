"""The default learner."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dgtd_envs import checks
from dgtd_learners.errors import DivergenceError, EvaluationWarning
from dgtd_learners.kernels.samples import Samples
from dgtd_learners.learners import local, packing
from dgtd_learners.learners.base import Learner
from dgtd_learners.networks import threaded
from dgtd_learners.networks.averaging import MeanTracker

_NEVER = 2**62


def _next_check(steps: int) -> int:
    """The next of a fixed series of steps that lie at most an eighth of the run apart."""
    gap = 2 ** max(8, steps.bit_length() - 4)
    return (steps // gap + 1) * gap


class AutoDGTD(Learner):
    """Primal-dual DGTD on running means, preconditioned, with no step size to choose.

    Agent i keeps z_i = B̂⁻¹ b̂_i, the weights of its own value, and each round runs

        θ_i ← z_i - w_i
        μ_i ← μ_i + β (Lw)_i      (held as one dual per link)
        w_i ← w_i + a θ_i - (Lw)_i - μ_i

    with gains from the graph's spectrum. It sends one q-vector per neighbour per round. This is
    our variant, which the paper's proof does not cover, and it costs O(q²) a step.

    Args:
        graph, n_features, gamma, lam, communicate_every: As in `Learner`.
        memory: Forget: a sample's weight falls by a factor of e every `memory` steps. For
            rewards that drift, or a policy that changes.
        per_sample: Learn z_i by averaged TD with automatic steps, which needs no q × q matrix
            but many more samples. By default only when the matrices are too large, with a warning.
    """

    def __init__(
        self,
        graph: Any,
        n_features: int,
        gamma: float,
        *,
        lam: float = 0.0,
        communicate_every: int = 1,
        memory: float | None = None,
        per_sample: bool | None = None,
    ) -> None:
        super().__init__(graph, n_features, gamma, lam=lam, communicate_every=communicate_every)
        checks.one_of("per_sample", per_sample, (None, False, True))
        self._memory = None if memory is None else checks.real_number("memory", memory, 1)
        self._per_sample = per_sample
        self._tracker = MeanTracker(self._exchange, self.n_features)

    @property
    def weights(self) -> NDArray[np.float64]:
        """(N, q): each agent's w. It trails the data by a few percent of the run; see `settle`."""
        alone = self._exchange.n_agents == 1 and self.steps
        weights = self._local.solution() if alone else self._tracker.estimates.copy()
        if not np.isfinite(weights).all():
            raise DivergenceError(
                "AutoDGTD's weights overflowed. Bring the rewards and features closer to 1 in "
                "size, and off policy use a smaller lam"
            )
        return weights

    def settle(self, rtol: float = 1e-9, max_rounds: int = 100_000) -> bool:
        """Use the newest samples, then exchange until the agents agree to about `rtol`.

        The rounds are counted. Returns whether the agents agreed within `max_rounds`.
        """
        rtol = checks.positive_number("rtol", rtol)
        max_rounds = checks.whole_number("max_rounds", max_rounds)
        if self.steps == 0 or self._exchange.n_agents == 1:
            return True
        self._tracker.state.z[:, : self.n_features] = self._local.solution()
        return self._tracker.settle(rtol, max_rounds)

    def _allocate(self, shared: bool) -> None:
        q = self.n_features
        matrices = not self._per_sample
        if self._per_sample is None:
            # The whole network's count, so that all ranks choose alike.
            count = 1 if shared else self._exchange.n_agents
            matrices = local.matrices_fit(q, count)
            if not matrices:
                warnings.warn(
                    f"{q:,} features are too many for {count} q × q matrices, so AutoDGTD uses "
                    "its per-sample form, which needs more steps. Use fewer features, or choose "
                    "with per_sample=True or False.",
                    EvaluationWarning,
                    stacklevel=4,
                )
        n = len(self.agents)
        self._local = local.LocalValues(
            (n, q), 1 if shared else n, self.gamma, self.lam, matrices=matrices, memory=self._memory
        )

    def _learn(self, samples: Samples) -> None:
        tracker, every = self._tracker, self._exchange.every
        state = tracker.state if self._exchange.n_agents > 1 else None
        done, end = self.steps, self.steps + len(samples.rewards)
        in_threads = (
            threaded.thread_count(tracker.links, self.n_features, (end - done) // every) > 1
        )
        # Compiled code cannot start threads, so with them the rounds are run from here.
        links = tracker.links._replace(every=_NEVER) if in_threads else tracker.links
        while done < end:
            check = _next_check(done) if self._exchange.changing else _NEVER
            stop = min(end, check, self._local.next_refresh if in_threads else _NEVER)
            if in_threads:
                tracker.run(stop // every - done // every)
            self._local.absorb(
                packing.cut(samples, done - self.steps, stop - self.steps), links, state
            )
            if stop == check:
                tracker.restart_if_swamped()
            done = stop

    def _arrays(self) -> dict[str, NDArray]:
        return {**self._local.arrays(), **packing.arrays_of("tracker", self._tracker.state)}

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "memory": self._memory, "per_sample": self._per_sample}

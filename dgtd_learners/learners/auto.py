"""The default learner."""

import warnings
from typing import TYPE_CHECKING

from dgtd_envs import checks
from dgtd_learners.aliases import Content, Floats
from dgtd_learners.errors import EvaluationWarning
from dgtd_learners.learners import refreshes
from dgtd_learners.learners.least_squares import LeastSquaresLearner
from dgtd_learners.networks.network import GraphLike
from dgtd_learners.transitions import Transitions

if TYPE_CHECKING:
    from dgtd_learners.learners.tracking import Tracking


class AutoDGTD(LeastSquaresLearner):
    """Least squares at each agent and agreement over the network, with no step size to choose.

    Agent i keeps z_i = B̂⁻¹ b̂_i, the weights of its own value, and refreshes it at marks that grow
    geometrically. After each, the agents take the mean of the z_i, and between them they send
    nothing. This is our variant, which the paper's proof does not cover. It costs O(q²) a step
    with dense features.

    Args:
        graph, n_features, gamma, lam: As in `Learner`.
        communicate_every: Steps per round of a primal-dual iteration that tracks the mean, in
            place of the sums at marks. It sends far more, but goes on while an agent is cut off.
        memory: Forget: a sample's weight falls by a factor of e every `memory` steps. For
            rewards that drift, or a policy that changes.
        per_sample: Learn z_i by averaged TD with automatic steps, which needs no q × q matrix
            but many more samples. By default only when the matrices are too large, with a warning.
    """

    def __init__(
        self,
        graph: GraphLike,
        n_features: int,
        gamma: float,
        *,
        lam: float = 0.0,
        communicate_every: int | None = None,
        memory: float | None = None,
        per_sample: bool | None = None,
    ) -> None:
        super().__init__(graph, n_features, gamma, lam=lam, communicate_every=communicate_every)
        checks.one_of("per_sample", per_sample, (None, False, True))
        self.memory = None if memory is None else checks.real_number("memory", memory, 1)
        self._per_sample, self._refreshed_at = per_sample, 0
        self._tracking: Tracking | None = None
        if self._every is not None:
            from dgtd_learners.learners import tracking  # numba is slow to import

            self._tracking = tracking.Tracking(self._network, self._every, self.n_features)
            self._counters, self.agrees = self._tracking.counters, False

    @property
    def weights(self) -> Floats:
        """(N, q): each agent's w, as of the last refresh; see `settle`."""
        if self._n_agents == 1 and self.steps:
            return self._finite(self.own.solution())
        estimates = self._tracking.estimates if self._tracking else self._estimates
        return self._finite(estimates.copy())

    def _settle(self, rtol: float, max_rounds: int) -> bool:
        if self._tracking is None or self._n_agents == 1:
            return super()._settle(rtol, max_rounds)
        self._tracking.follow(self.own.solution())
        return self._tracking.settle(rtol, max_rounds)

    def _allowed_form(self, best: str) -> str:
        if self._per_sample is not None:
            return "per-sample" if self._per_sample else super()._allowed_form(best)
        if best == "per-sample":
            warnings.warn(
                f"{self.n_features:,} features are too many for "
                f"{1 if self._shared else self._n_agents} q × q matrices, so AutoDGTD uses its "
                "per-sample form, which needs more steps. Use fewer features, or sparse ones with "
                "lam = 0, or choose with per_sample=True or False.",
                EvaluationWarning,
                stacklevel=4,
            )
        return best

    def _absorb(self, batch: Transitions) -> None:
        schedule = refreshes.tracked if self._tracking else refreshes.quiet
        done, end = self.steps, self.steps + len(batch)
        while done < end:
            due = schedule(self._refreshed_at, self.n_features, self.memory)
            stop = min(end, due)
            self.own.absorb(batch[done - self.steps : stop - self.steps], closes=stop == due)
            if self._tracking:
                self._tracking.run(done, stop)
            if stop == due:
                self._refresh(due)
            if self._tracking:
                self._tracking.check(stop)
            done = stop

    def _refresh(self, step: int) -> None:
        gap, self._refreshed_at = step - self._refreshed_at, step
        self.own.forget(gap)
        if self._n_agents == 1:
            return
        caution = self._caution(step)
        if self._tracking:
            self._tracking.follow(self.own.solution(caution))
        else:  # a message that would wait past the next refresh is not worth sending
            self._agree(step, gap, caution)

    def _learned(self) -> Content:
        tracker = self._tracking.state() if self._tracking else None
        return {**super()._learned(), "refreshed_at": self._refreshed_at, "tracker": tracker}

    def _restore_learned(self, learned: Content) -> None:
        super()._restore_learned(learned)
        self._refreshed_at = learned["refreshed_at"]
        if self._tracking:
            self._tracking.restore(learned["tracker"])

    def _settings(self) -> dict[str, object]:
        return {**super()._settings(), "memory": self.memory, "per_sample": self._per_sample}

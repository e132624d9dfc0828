"""What the learners without a step size have in common."""

from abc import abstractmethod

import numpy as np
from scipy import sparse

from dgtd_envs import checks
from dgtd_learners.aliases import Content, Floats
from dgtd_learners.errors import DivergenceError
from dgtd_learners.learners.base import Learner
from dgtd_learners.learners.moments import FAINT
from dgtd_learners.learners.own_values import OwnValues, Shape, best_form, own_values
from dgtd_learners.networks.channel import Channel
from dgtd_learners.networks.network import GraphLike
from dgtd_learners.transitions import Transitions

_CAUTION_DECAY = 3.0


class LeastSquaresLearner(Learner):
    """Each agent solves for the value of its own reward, and the network takes the mean."""

    least_squares = True
    agrees = True
    own: OwnValues

    def __init__(
        self,
        graph: GraphLike,
        n_features: int,
        gamma: float,
        *,
        lam: float = 0.0,
        communicate_every: int | None = None,
    ) -> None:
        super().__init__(graph, n_features, gamma, lam=lam, communicate_every=communicate_every)
        self._counters = self.channel.counters
        self._estimates = np.zeros((len(self.agents), self.n_features))
        self._agreed_at = 0

    def _allocate(self, batch: Transitions) -> None:
        form = best_form(self._shape, sparse.issparse(batch.features), self._n_agents)
        self.own = own_values(self._shape, self._allowed_form(form))

    @property
    def _shape(self) -> Shape:
        n, q = self._estimates.shape
        return Shape(n, q, bool(self._shared), self.gamma, self.lam, self.memory)

    def _allowed_form(self, best: str) -> str:
        return "dense" if best == "per-sample" else best

    def _learn(self, batch: Transitions) -> None:
        batch.check()
        self._absorb(batch)

    @abstractmethod
    def _absorb(self, batch: Transitions) -> None:
        """Consume a batch that is known to be sound."""

    def cut_traces(self) -> None:
        """Say that the next step does not follow from the last one."""
        if self.steps:
            self.own.cut_traces()

    def _finite(self, weights: Floats) -> Floats:
        if not np.isfinite(weights).all():
            raise DivergenceError(
                f"{type(self).__name__}'s weights overflowed. Bring the rewards and features "
                "closer to 1 in size, and off policy use a smaller lam"
            )
        return weights

    def _caution(self, step: int) -> float:
        """The faintest features and directions to solve for, on the way to the final weights.

        The first few q steps can give huge solutions, which a tracker would take long to forget
        and a masked sum could not hold.
        """
        caution = float(np.exp(-_CAUTION_DECAY * step / self.n_features))
        return caution if caution > FAINT else 0.0

    def _team_solution(
        self, channel: Channel, step: int, patience: int, caution: float
    ) -> Floats | None:
        return channel.mean(self.own.solution(caution), step, patience)

    def _agree(self, step: int, patience: int, caution: float = 0.0) -> bool:
        """Bring every agent's estimate up to `step`, if the links allow it."""
        if self._agreed_at != step:
            team = self._team_solution(self.channel, step, patience, caution)
            if team is None:
                return False
            self._estimates, self._agreed_at = team, 0 if caution else step
        return True

    def settle(self, rtol: float = 1e-9, max_rounds: int = 100_000) -> bool:
        """Use the newest samples, then exchange until the agents agree to about `rtol`.

        The rounds are counted. Returns whether the agents agreed, with no message waiting over
        `max_rounds` for its link. If not, each is left with the value of its own reward.
        """
        rtol = checks.positive_number("rtol", rtol)
        max_rounds = checks.whole_number("max_rounds", max_rounds)
        return self.steps == 0 or self._settle(rtol, max_rounds)

    def _settle(self, rtol: float, max_rounds: int) -> bool:
        agreed = self._agree(self.steps, max_rounds)
        if not agreed:
            self._estimates = self.own.solution()
        return agreed

    def _learned(self) -> Content:
        return {"own": self.own.state(), "estimates": self._estimates, "agreed_at": self._agreed_at}

    def _restore_learned(self, learned: Content) -> None:
        self.own = own_values(self._shape, learned["own"]["form"])
        self.own.restore(learned["own"])
        self._estimates[:], self._agreed_at = learned["estimates"], learned["agreed_at"]

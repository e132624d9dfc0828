"""Baselines that average their neighbours' weights and add a local step."""

from dgtd_learners.aliases import Floats
from dgtd_learners.kernels import gradient
from dgtd_learners.kernels.machine.lanes import widest
from dgtd_learners.kernels.samples import Samples
from dgtd_learners.learners.gradient import GradientLearner


class _Consensus(GradientLearner):
    def _run(self, samples: Samples, alphas: Floats) -> None:
        span, has_theta = widest(self.n_features), "theta" in self._variables
        gradient.consensus(
            self._x, self._links, samples, self._cursor, self.steps, alphas, span, has_theta
        )


class ConsensusGTD(_Consensus):
    """The paper's comparison: w_i ← Σ_j W_ij w_j + α e φᵀθ_i, with GTD2's local θ_i.

    It takes `DGTD`'s arguments except `boxes`, and `weights` is (N, q).
    """

    _variables = ("theta", "w")


class ConsensusTD(_Consensus):
    """Consensus TD (Doan et al. 2019): w_i ← Σ_j W_ij w_j + α φ (r_i - eᵀw_i).

    It takes `DGTD`'s arguments except `boxes`, and `weights` is (N, q). Like all TD it can
    diverge off policy.
    """

    _variables = ("w",)
    _other_remedy = " Off policy, TD can diverge at any step size; DGTD does not."

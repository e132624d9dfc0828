"""The paper's algorithm, and single-agent GTD2 as its case with no links."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dgtd_envs import checks
from dgtd_learners.aliases import Floats
from dgtd_learners.kernels import gradient
from dgtd_learners.kernels.links import Links
from dgtd_learners.kernels.machine.simd import zero_rows
from dgtd_learners.kernels.machine.threads import Worker
from dgtd_learners.learners import packing
from dgtd_learners.learners.gradient import GradientLearner
from dgtd_learners.learners.step_sizes import StepSize
from dgtd_learners.networks import spectrum, threaded
from dgtd_learners.networks.network import GraphLike, Network

Box: TypeAlias = Iterable[ArrayLike]  # low, then high


@dataclass(eq=False, repr=False)
class DGTD(GradientLearner):
    """Distributed gradient TD: Algorithm 1 of Lee, Yoon and Hovakimyan (2018).

    With e = φ - γφ' and the graph's Laplacian L, each step is::

        θ_i ← θ_i - α φ (φᵀθ_i + eᵀw_i - r_i)
        v_i ← v_i - α (v_i - (Lw)_i)
        μ_i ← μ_i + α (Lw)_i
        w_i ← w_i - α (Lv)_i - α (Lμ)_i + α e φᵀθ_i

    from the values before the step. An agent sends two q-vectors a round: w and v + μ.

    With `step_size="auto"` the equations and the messages are the same, in coordinates made
    from the features alone: the terms with φ are multiplied by C⁻¹ and the term with e by
    (BᵀC⁻¹B)⁻¹, where C = E[φφᵀ] and B = E[φeᵀ]. α is constant, and `weights` is the Polyak average
    of w. A step then costs O(q²). The paper's proof covers the printed algorithm only.

    Args:
        graph: A networkx graph, an (N, N) adjacency matrix or a `Network`. Nodes 0 to N - 1 are
            those agents; other labels are taken in the graph's node order.
        n_features: The number q of features, which is the length of each agent's weights.
        gamma: The discount γ, from 0 to 1. It may be 1 only if episodes terminate.
        step_size: `"auto"`, which needs no tuning; or the step size α, as a number or a function of
            k = 1, 2, ... (first tried on an array of k). By default the paper's 10 / (k + 1000),
            capped at what is stable on the graph.
        lam: The decay λ of eligibility traces, from 0 to 1.
        communicate_every: Steps per round of messages. By default 1.
        initial: Starting values for any of `"theta"`, `"v"`, `"mu"` and `"w"`: a number, (q,)
            or (N, q). Zero by default.
        boxes: `(low, high)` for any of the same four, each a number or (q,). The variable is
            projected onto its box after every step. They cannot be used with `"auto"`.

    Example:
        One state and three agents, which earn 1, 2 and 3 a step. At γ = 0.5 the mean is worth 4.

        >>> import numpy as np
        >>> from dgtd_learners import DGTD, Network, Transitions
        >>> phi = np.ones((5000, 1))
        >>> batch = Transitions(phi, phi * [1, 2, 3], phi)
        >>> learner = DGTD(Network("ring", 3), n_features=1, gamma=0.5, step_size="auto")
        >>> learner.update(batch)
        >>> learner.weights.round(2).tolist()
        [[4.0], [4.0], [4.0]]
    """

    boxes: Mapping[str, Box] | None = field(default=None, kw_only=True)

    _variables: ClassVar[tuple[str, ...]] = ("theta", "v", "mu", "w")
    _message_vectors = 2
    _mixing = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if largest := spectrum.largest_eigenvalue_bound(self._endpoint.weights):
            self._ceiling = 1 / (4 * largest**2)
        given = self._by_variable("boxes", self.boxes)
        self.boxes = self._boxes = {name: self._checked_box(name, given[name]) for name in given}
        if self._boxes and self._auto:
            raise ValueError(
                'boxes cannot be used with step_size="auto", as clipping is no projection in its '
                "coordinates; leave out one of the two"
            )
        if self._boxes:
            self._limits = zero_rows(4, 2, self.n_features) + np.array([[-np.inf], [np.inf]])
            for name, box in self._boxes.items():
                self._limits[self._variables.index(name), :, : self.n_features] = box

    def _checked_box(self, name: str, box: Box) -> Floats:
        try:
            low, high = (np.broadcast_to(np.asarray(end, float), self.n_features) for end in box)
            if (low <= high).all():
                return np.stack([low, high])
        except (TypeError, ValueError):
            pass
        raise ValueError(
            f"boxes[{name!r}] must be (low, high) with low <= high, each a number or of shape "
            f"({self.n_features},); got {box!r}"
        )

    @property
    def theta(self) -> Floats:
        """(N, q): the duals of the Bellman error."""
        return self._view("theta").copy()

    @property
    def v(self) -> Floats:
        """(N, q): the duals of the penalty on disagreement."""
        return self._view("v").copy()

    @property
    def mu(self) -> Floats:
        """(N, q): the duals of the consensus constraint."""
        mu = self._view("v + mu") - self._view("v")
        return mu.clip(*self._boxes["mu"]) if "mu" in self._boxes else mu  # undo the rounding

    def _run(self, job: gradient.Job, auto: gradient.Preconditioned) -> None:
        def work(links: Links, worker: Worker, first: int) -> Callable[[], int]:
            cursor = job.cursor if worker.first == 0 else packing.second_cursor(job.cursor)
            own = job._replace(links=links, cursor=cursor)
            return partial(gradient.dgtd, own, auto, worker, first)

        threaded.run(work, job.links, self.n_features, len(job.alphas))


class GTD2(DGTD):
    """Single-agent GTD2 (Sutton et al. 2009) on each column of rewards, with no messages.

    With e = φ - γφ', each step is::

        θ_i ← θ_i - α φ (φᵀθ_i + eᵀw_i - r_i)
        w_i ← w_i + α e φᵀθ_i

    Row i of `weights` (N, q) is agent i's *own* value. For the centralised value, give it one
    column that holds the mean reward.

    Args:
        n_features: The number q of features, which is the length of each agent's weights.
        gamma: The discount γ, from 0 to 1. It may be 1 only if episodes terminate.
        step_size: `"auto"`, which needs no tuning; or the step size α, as a number or a function of
            k = 1, 2, ... (first tried on an array of k). By default the paper's 10 / (k + 1000).
        n_agents: The number N of columns of rewards.
        lam: The decay λ of eligibility traces, from 0 to 1.
        initial: Starting values for `"theta"` and `"w"`: a number, (q,) or (N, q). Zero by default.

    Example:
        One state and two agents, which earn 1 and 3 a step. At γ = 0.5 that is worth 2 and 6.

        >>> import numpy as np
        >>> from dgtd_learners import GTD2, Transitions
        >>> phi = np.ones((5000, 1))
        >>> learner = GTD2(n_features=1, gamma=0.5, step_size=0.02, n_agents=2)
        >>> learner.update(Transitions(phi, phi * [1, 3], phi))
        >>> learner.weights.round(2).tolist()
        [[2.0], [6.0]]
    """

    _variables = ("theta", "w")

    def __init__(
        self,
        n_features: int,
        gamma: float,
        step_size: StepSize = None,
        *,
        n_agents: int = 1,
        lam: float = 0.0,
        initial: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        n = checks.whole_number("n_agents", n_agents)
        unlinked = Network([sparse.csr_array((n, n))], n)
        super().__init__(unlinked, n_features, gamma, step_size, lam=lam, initial=initial)

    def _resolve(self, graph: GraphLike) -> Network:
        assert isinstance(graph, Network)  # made above, and not connected on purpose
        return graph

    def _settings(self) -> dict[str, object]:
        kept = ("n_features", "gamma", "step_size", "lam", "initial")
        settings = super()._settings()
        return {**{name: settings[name] for name in kept}, "n_agents": len(self.agents)}

"""Baselines that average their neighbours' weights and add a local step."""

from dgtd_learners.learners.gradient import GradientLearner


class ConsensusGTD(GradientLearner):
    """GTD2 with consensus averaging: the comparison in Lee, Yoon and Hovakimyan (2018).

    With e = φ - γφ' and doubly stochastic mixing weights W from the graph, each step is::

        θ_i ← θ_i - α φ (φᵀθ_i + eᵀw_i - r_i)
        w_i ← Σ_j W_ij w_j + α e φᵀθ_i

    An agent sends one q-vector a round.

    Args:
        graph: A networkx graph, an (N, N) adjacency matrix or a `Network`. Nodes 0 to N - 1 are
            those agents; other labels are taken in the graph's node order.
        n_features: The number q of features, which is the length of each agent's weights.
        gamma: The discount γ, from 0 to 1. It may be 1 only if episodes terminate.
        step_size: `"auto"`, which needs no tuning; or the step size α, as a number or a function of
            k = 1, 2, ... (first tried on an array of k). By default the paper's 10 / (k + 1000).
        lam: The decay λ of eligibility traces, from 0 to 1.
        communicate_every: Steps per round of messages. By default 1.
        initial: Starting values for `"theta"` and `"w"`: a number, (q,) or (N, q). Zero by default.

    Example:
        One state and three agents, which earn 1, 2 and 3 a step. At γ = 0.5 the mean is worth 4.

        >>> import numpy as np
        >>> from dgtd_learners import ConsensusGTD, Network, Transitions
        >>> phi = np.ones((5000, 1))
        >>> batch = Transitions(phi, phi * [1, 2, 3], phi)
        >>> learner = ConsensusGTD(Network("ring", 3), n_features=1, gamma=0.5, step_size=0.02)
        >>> learner.update(batch)
        >>> learner.weights.round(1).tolist()
        [[4.0], [4.0], [4.0]]
    """

    _variables = ("theta", "w")


class ConsensusTD(GradientLearner):
    """TD with consensus averaging (Doan et al. 2019).

    With e = φ - γφ' and doubly stochastic mixing weights W from the graph, each step is::

        w_i ← Σ_j W_ij w_j + α φ (r_i - eᵀw_i)

    An agent sends one q-vector a round. Like all TD it can diverge off policy.

    Args:
        graph: A networkx graph, an (N, N) adjacency matrix or a `Network`. Nodes 0 to N - 1 are
            those agents; other labels are taken in the graph's node order.
        n_features: The number q of features, which is the length of each agent's weights.
        gamma: The discount γ, from 0 to 1. It may be 1 only if episodes terminate.
        step_size: `"auto"`, which needs no tuning; or the step size α, as a number or a function of
            k = 1, 2, ... (first tried on an array of k). By default the paper's 10 / (k + 1000).
        lam: The decay λ of eligibility traces, from 0 to 1.
        communicate_every: Steps per round of messages. By default 1.
        initial: Starting values for `"w"`: a number, (q,) or (N, q). Zero by default.

    Example:
        One state and three agents, which earn 1, 2 and 3 a step. At γ = 0.5 the mean is worth 4.

        >>> import numpy as np
        >>> from dgtd_learners import ConsensusTD, Network, Transitions
        >>> phi = np.ones((5000, 1))
        >>> batch = Transitions(phi, phi * [1, 2, 3], phi)
        >>> learner = ConsensusTD(Network("ring", 3), n_features=1, gamma=0.5, step_size=0.02)
        >>> learner.update(batch)
        >>> learner.weights.round(1).tolist()
        [[4.0], [4.0], [4.0]]
    """

    _variables = ("w",)
    _other_remedy = " Off policy, TD can diverge at any step size; DGTD does not."

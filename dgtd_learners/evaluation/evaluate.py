"""The one call."""

import warnings
from dataclasses import replace
from typing import Any

from dgtd_learners import storage
from dgtd_learners.collection.live import EnvSampler
from dgtd_learners.collection.samplers import LogSampler, Sampler
from dgtd_learners.collection.simulation import Setup
from dgtd_learners.errors import EvaluationWarning
from dgtd_learners.evaluation.job import Job, Settings
from dgtd_learners.evaluation.result import Evaluation
from dgtd_learners.networks.network import Network, ranks_for
from dgtd_learners.networks.ranks import Ranks
from dgtd_learners.transitions import Transitions


def evaluate(
    env: Any,
    policy: Any = None,
    *,
    gamma: float,
    steps: int | None = None,
    rtol: float | None = None,
    method: str = "auto-dgtd",
    graph: Any = "ring",
    features: Any = None,
    behavior: Any = None,
    lam: float = 0.0,
    sampling: str = "shared",
    deterministic: bool = False,
    seed: int = 0,
    checkpoint: storage.FilePath | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Evaluation:
    """Each of N agents learns the value of the team's mean reward under fixed policies.

    Args:
        env: A PettingZoo or Gymnasium env, a vector env, an SB3 VecEnv, a registered id, a list
            with one simulator per agent, a Minari dataset, or `Transitions`.
        policy: A function of the observation (giving an action, or (A,) probabilities), an
            (S, A) table, an SB3 model or its path, `"random"`, or a dict of these by agent.
            By default the env's fixed policies.
        gamma: The discount, from 0 to 1. It may be 1 only if episodes terminate.
        steps: Steps to learn from: 100,000, or all of a log. With `rtol` it is the cap.
        rtol: Stop once the interval's half-width is this share of the start value.
        method: `"auto-dgtd"`, `"dgtd"`, `"lstd"`, `"consensus-gtd"`, `"consensus-td"` or
            `"central-lstd"`.
        graph: A name such as `"star"`, a networkx graph, an (N, N) adjacency matrix, or a
            `Network`, for links that fail and for MPI.
        features: An (S, q) table, a function from the state to (q,), or a built-in map such as
            `RBF()`. By default they are chosen from the state space.
        behavior: The policy that acts, if it is not `policy`. In any of the same forms.
        lam: The decay λ of eligibility traces.
        sampling: On our finite envs: one `"shared"` trajectory, a `"private"` one per agent, or
            `"independent"` draws from the stationary distribution.
        deterministic: Evaluate the policy's most likely action, in place of sampling it.
        seed: Seeds the env and the policies' sampling.
        checkpoint: A file to save to every second or so, and to resume from if it exists.
        progress: Show a progress bar. By default, on a terminal.
        **options: For the learner, such as `communicate_every`, `step_size` or `memory`.

    Returns:
        An `Evaluation`, with `weights` (N, q), `start_value` (N,) and `interval`. Each reason to
        doubt it is also raised as an `EvaluationWarning`. Ctrl-C returns the estimate so far.
    """
    graph = "ring" if graph is None else graph
    ranks = ranks_for(isinstance(graph, Network) and graph.mpi)
    with ranks.guard():
        settings = Settings(gamma, lam, method, options, steps, rtol, seed, checkpoint).checked()
        sampler = _sampler(
            env, Setup(policy, behavior, features, sampling, deterministic, settings.seed), ranks
        )
        try:
            job = Job(sampler, graph, settings, ranks)
            job.sample(progress)
            result = job.report()
        finally:
            if isinstance(sampler, EnvSampler):
                sampler.simulation.close()
    for message in result.warnings if ranks.rank == 0 else ():
        warnings.warn(message, EvaluationWarning, stacklevel=2)
    return result


def _sampler(env: Any, setup: Setup, ranks: Ranks) -> Sampler:
    if not isinstance(env, Transitions):
        return EnvSampler(env, setup, ranks)
    for name, default in vars(replace(Setup(), seed=setup.seed)).items():
        given = getattr(setup, name)
        if type(given) is not type(default) or given != default:
            raise ValueError(f"{name} cannot be changed for Transitions; pass it to collect()")
    return LogSampler(env, ranks)

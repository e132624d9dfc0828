"""The training loop."""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from dgtd_envs import checks
from dgtd_learners import console
from dgtd_learners.blas import few_threads
from dgtd_learners.control.actor import Improver
from dgtd_learners.control.result import Training
from dgtd_learners.control.rollouts import Rollouts, action_features
from dgtd_learners.control.team_critic import TeamCritic
from dgtd_learners.environments import identity
from dgtd_learners.environments.describe import Environment, describe
from dgtd_learners.features.discrete import OneHotMap
from dgtd_learners.fingerprint import fingerprint
from dgtd_learners.networks import network
from dgtd_learners.networks.network import ranks_for
from dgtd_learners.networks.ranks import Ranks
from dgtd_learners.solutions.chain import Chain
from dgtd_learners.solutions.optimal import optimal_values

_UPDATES = 250
_BATCHES_REMEMBERED = 10
_SHORTEST_BATCH, _LONGEST_BATCH = 500, 4000
_LAM_WITH_APPROXIMATION = 0.7
_LARGEST_REFERENCE = 500


def train_actor_critic(
    env: Any,
    *,
    gamma: float,
    steps: int = 200_000,
    graph: Any = "ring",
    features: Any = None,
    communicate_every: int = 1,
    seed: int = 0,
    progress: bool | None = None,
) -> Training:
    """Each of N agents improves its own policy for the team's value, seeing only its own reward.

    Every agent has a linear actor on its own observation (softmax, or Gaussian for a Box) and a
    `TeamCritic`, which sees the joint state and the joint action.

    Args:
        env: A ParallelEnv, a Gymnasium env as a team of one, or a registered id.
        gamma: The discount, from 0 to 1. It may be 1 only if episodes terminate.
        steps: Steps to learn from.
        graph, features, seed, progress: As in `evaluate`. The features are the critics'.
        communicate_every: Steps per round of messages.

    Returns:
        A `Training`, whose `policies` is a dict by agent. Ctrl-C returns those so far.
    """
    graph = "ring" if graph is None else graph
    ranks = ranks_for(isinstance(graph, network.Network) and graph.mpi)
    with ranks.guard():
        gamma = checks.real_number("gamma", gamma, 0, 1)
        steps, seed = checks.whole_number("steps", steps), checks.whole_number("seed", seed, 0)
        every = checks.whole_number("communicate_every", communicate_every)
        environment = None if isinstance(env, list | tuple) else describe(env)
        if environment is None or environment.kind not in ("parallel", "gym"):
            raise TypeError(
                f"env must be a ParallelEnv or a Gymnasium env, got {type(env).__name__}"
            )
        links = network.resolve(graph, environment.agents)
        ranks.require_equal(
            {"env": identity.of_environment(environment), "steps": steps, "seed": seed}
        )
        try:
            team = _Team(environment, ranks, steps, features, seed)
            team.connect(links, gamma, every)
            return team.train(env if isinstance(env, str) else environment.name, progress)
        finally:
            if isinstance(env, str):
                environment.env.close()


class _Team:
    """The actors and the critics of one run."""

    def __init__(
        self, environment: Environment, ranks: Ranks, steps: int, features: Any, seed: int
    ) -> None:
        self._began = time.perf_counter()
        self._environment, self._ranks, self._steps, self._seed = environment, ranks, steps, seed
        self._local = ranks.own_agents(len(environment.agents))
        self._batch = int(np.clip(steps // _UPDATES, _SHORTEST_BATCH, _LONGEST_BATCH))
        self._memory = _BATCHES_REMEMBERED * self._batch
        rng = np.random.default_rng(seed)
        self._rollouts = Rollouts(environment, self._local, features, self._memory, rng)
        self._policies = self._rollouts.policies
        self._improvers = [Improver(self._policies[agent]) for agent in self._local]
        names = ("steps", "start_value", "exact_start_value", "team_reward")
        self._history: dict[str, list] = {name: [] for name in names}

    def connect(self, links: network.Network, gamma: float, every: int) -> None:
        mapping, self._gamma = self._rollouts.features, gamma
        crossed = sum(len(policy.weights) * policy.n_action_codes for policy in self._policies)
        self._critic = TeamCritic(
            links,
            mapping.n_features,
            mapping.n_features + crossed,
            gamma,
            memory=self._memory,
            lam=0.0 if isinstance(mapping, OneHotMap) else _LAM_WITH_APPROXIMATION,
            communicate_every=every,
        )
        inside = self._environment.inside
        small = inside and self._rollouts.compiled and inside.env.mdp.n_states <= _LARGEST_REFERENCE
        self._model = inside.env.mdp if inside and small else None

    def _exact_start_value(self) -> float | None:
        if self._model is None:
            return None
        chain = Chain(*self._model.under(self._rollouts.tables()), self._model.initial)
        return float(
            np.nan_to_num(chain.values(self._gamma, chain.rewards.mean(axis=0))) @ chain.start
        )

    def _optimal_start_value(self) -> float | None:
        with suppress(ValueError):  # at gamma = 1 the optimum may be unbounded
            if self._model is not None:
                return float(self._model.initial @ optimal_values(self._model, self._gamma))
        return None

    def _start_values(self) -> Any:
        own = self._critic.value.weights @ self._rollouts.start_features
        return np.concatenate(self._ranks.gather(own))

    def _update(self, steps: int) -> bool:
        """Learn from one batch. Returns whether an episode terminated in it."""
        exact = self._exact_start_value()
        rollout = self._rollouts.draw(steps)
        if self._ranks.size > 1:
            self._ranks.require_equal({"the env's trajectory": fingerprint(rollout.states)})
        batch = rollout.transitions
        advantages = self._critic.update(batch, action_features(rollout, self._policies))
        for improver, agent, own in zip(self._improvers, self._local, advantages.T, strict=True):
            decisions = rollout.decisions[agent]
            improver.improve(decisions, own[decisions.steps])
        # Each rank simulates the whole env, so it needs every actor; no reward goes with them.
        shared = self._ranks.gather([improver.policy.weights for improver in self._improvers])
        for policy, weights in zip(
            self._policies, (w for part in shared for w in part), strict=True
        ):
            policy.weights = weights
        row = {
            "steps": self._critic.value.steps,
            "start_value": self._start_values()[0],
            "exact_start_value": exact,
            "team_reward": batch.rewards.mean() if self._ranks.size == 1 else None,
        }
        for name, value in row.items():
            self._history[name] += [] if value is None else [value]
        return bool(batch.terminated.any())

    def train(self, name: str, progress: bool | None) -> Training:
        critic, stop, terminates = self._critic, False, False
        with (
            console.deferred_interrupt() as interrupt,
            console.progress_bar(name, self._steps, self._ranks.rank == 0 and progress) as show,
            few_threads(critic.reward.n_features, self._batch),
        ):
            while critic.value.steps < self._steps and not stop:
                terminates |= self._update(min(self._batch, self._steps - critic.value.steps))
                show(critic.value.steps)
                stop = any(self._ranks.gather(interrupt.is_set()))
        checks.episodes_terminate(self._gamma, terminates, critic.value.steps)
        return Training(
            env=name,
            gamma=self._gamma,
            seed=self._seed,
            steps=critic.value.steps,
            agents=[str(agent) for agent in self._environment.agents],
            policies=dict(zip(self._environment.agents, self._policies, strict=True)),
            start_value=self._start_values(),
            exact_start_value=self._exact_start_value(),
            optimal_start_value=self._optimal_start_value(),
            floats_sent=sum(
                self._ranks.gather(critic.value.floats_sent + critic.reward.floats_sent)
            ),
            interrupted=critic.value.steps < self._steps,
            seconds=time.perf_counter() - self._began,
            history={name: np.array(column) for name, column in self._history.items()},
        )

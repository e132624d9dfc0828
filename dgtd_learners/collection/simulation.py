"""The envs and policies of a run, checked against each other."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgtd_envs import checks
from dgtd_learners.collection.experience import Source
from dgtd_learners.collection.finite import SAMPLINGS, FiniteSource
from dgtd_learners.collection.logs import MinariStepper
from dgtd_learners.collection.separate import SeparateSources, separate_environments
from dgtd_learners.collection.stepping import Acting, Encoder, GymStepper, ParallelStepper
from dgtd_learners.collection.vectors import SB3Stepper, VectorStepper
from dgtd_learners.environments import identity
from dgtd_learners.environments.describe import Environment, describe
from dgtd_learners.environments.team_policy import team_policies
from dgtd_learners.fingerprint import fingerprint
from dgtd_learners.networks.ranks import Ranks
from dgtd_learners.solutions.exact import has_model

_STEPPERS = {
    "parallel": ParallelStepper,
    "gym": GymStepper,
    "vector": VectorStepper,
    "sb3": SB3Stepper,
    "minari": MinariStepper,
}


@dataclass(frozen=True)
class Setup:
    """The arguments of `evaluate` that say what data to collect."""

    policy: Any = None
    behavior: Any = None
    features: Any = None
    sampling: str = "shared"
    deterministic: bool = False
    seed: int = 0
    paired: bool = False  # episode k's reset and random numbers depend on the seed and k alone


class Simulation:
    """An env, or a list with a simulator for each agent, and the policies that act in it."""

    def __init__(self, env: Any, setup: Setup, ranks: Ranks) -> None:
        checks.one_of("sampling", setup.sampling, SAMPLINGS)
        checks.one_of("deterministic", setup.deterministic, (False, True))
        self._setup, self._made = setup, isinstance(env, str)
        self.available: int | None = None
        self.notes: list[str] = []  # doubts about the env or the policies, for the warnings
        self.separate = isinstance(env, list | tuple)
        if self.separate:
            self.agents, self._environments, policies = separate_environments(
                env, setup.policy, setup.behavior
            )
        else:
            self._environments = [describe(env)]
            self.agents, policies = self._environments[0].agents, [(setup.policy, setup.behavior)]
        self.environment = environment = self._environments[0]
        self.copies = getattr(environment.env, "num_envs", 1)
        self.name = env if isinstance(env, str) else environment.name
        if environment.kind == "minari":
            if (setup.policy is None) != (setup.behavior is None):
                raise ValueError(
                    "a dataset shows the policy that recorded it; to evaluate another, pass both "
                    "policy and behavior"
                )
            self.available = int(environment.env.total_steps)
            policies = [("random", None) if setup.policy is None else policies[0]]
        self.team_policies = [
            team_policies(each, policy, behavior, setup.deterministic)
            for each, (policy, behavior) in zip(self._environments, policies, strict=True)
        ]
        tabular = not any(team and team.has_functions for team in self.team_policies[0])
        self.compiled = bool(
            not self.separate and environment.inside and environment.inside.pure and tabular
        )
        if setup.sampling != "shared" and not self.compiled:
            raise ValueError(
                f"sampling={setup.sampling!r} needs one of our finite envs, unwrapped, and "
                "policies that are not functions; otherwise pass a list with one env per agent"
            )
        self.local = ranks.own_agents(len(self.agents))
        self.private = self.separate or (setup.sampling != "shared" and len(self.agents) > 1)
        self.wanted_features = (
            environment.task_features if setup.features is None else setup.features
        )
        own_features = environment.task_features is not None and setup.features is None
        self.task_initial_weights = (
            environment.inside.env.initial_weights if environment.inside and own_features else None
        )

    def identity(self) -> dict[str, Any]:
        """Digests of the env, the policies and the features."""
        return {
            "env": fingerprint(
                [identity.of_environment(environment) for environment in self._environments]
            ),
            "policy": fingerprint([identity.of_team(target) for target, _ in self.team_policies]),
            "behavior": fingerprint(
                [identity.of_team(behavior) for _, behavior in self.team_policies]
            ),
            "features": identity.of_value(self.wanted_features),
            "sampling": self._setup.sampling,
            "deterministic": self._setup.deterministic,
        }

    @property
    def markov(self) -> bool:
        """Whether the state is known to be an integer that holds all that the future depends on."""
        return (
            not self.separate and has_model(self.environment) and self.environment.layout.is_index
        )

    def close(self) -> None:
        """Leave the user's env and models as they were found, and close an env that we made."""
        if self._made:
            self.environment.env.close()

    def open(self, encode: Encoder, done: int) -> Source:
        """The source of steps, for a run that has already taken `done` of them."""
        # A run that resumes at a new episode must not replay the random numbers of its start.
        seeds = np.random.SeedSequence([self._setup.seed, done]).spawn(len(self._environments))
        generators = [np.random.default_rng(seed) for seed in seeds]
        if self.compiled:
            assert self.environment.inside is not None
            target, behavior = self.team_policies[0]
            finite = FiniteSource(
                self.environment.inside, self.local, self._setup.sampling, generators[0]
            )
            finite.follow(target.tables(), behavior.tables() if behavior else None)
            return finite
        steppers = []
        for i, (environment, rng) in enumerate(zip(self._environments, generators, strict=True)):
            target, behavior = self.team_policies[i]
            acting = Acting(target.actors(), behavior.actors() if behavior else None, rng)
            rewarded = self._rewarded(environment, i)
            env_seed = int(rng.integers(2**30))
            steppers.append(
                _STEPPERS[environment.kind](environment, acting, encode, env_seed, rewarded)
            )  # type: ignore[abstract]
        return SeparateSources(steppers, self.local) if self.separate else steppers[0]

    def _rewarded(self, environment: Environment, index: int) -> list:
        if self.separate:
            return [environment.agents[index if len(environment.agents) > 1 else 0]]
        return environment.agents[self.local.start : self.local.stop]

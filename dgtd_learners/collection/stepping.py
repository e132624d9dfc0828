"""Experience from stepping an env in Python."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dgtd_envs.views import action_mask, team_ending
from dgtd_learners.collection.experience import Experience, Source
from dgtd_learners.environments.describe import Environment
from dgtd_learners.policies.actors import Actor
from dgtd_learners.policies.distributions import Fixed, importance_ratio

Encoder = Callable[[Any], Any]


class Acting:
    """Chooses actions, with their importance ratios when the data is off policy."""

    def __init__(
        self, target: dict[Any, Actor], behavior: dict[Any, Actor] | None, rng: np.random.Generator
    ) -> None:
        self.target, self.behavior, self.rng = target, behavior, rng

    def choose(
        self, agent: Any, observation: Any, mask: Any, action: Any = None
    ) -> tuple[Any, float]:
        """An action and its ratio, or the ratio of a logged `action`."""
        wanted = self.target[agent](observation, mask)
        if self.behavior is None:
            return wanted.sample(self.rng), 1.0
        followed = self.behavior[agent](observation, mask)
        if not followed.covers(wanted):
            hint = "give behavior some chance of each action that policy takes"
            if isinstance(followed, Fixed):
                hint += " (a function must return its action probabilities, not one action)"
            raise ValueError(
                f"policy of {agent} takes actions that behavior never does, at observation "
                f"{observation}, so the data cannot tell its value; {hint}"
            )
        action = followed.sample(self.rng) if action is None else action
        return action, importance_ratio(wanted, followed, action)


class Stepper(Source):
    """Steps an env. A row is (state, next state, rewards, terminated, truncated, ratio, copy)."""

    def __init__(
        self, environment: Environment, acting: Acting, encode: Encoder, seed: int, rewarded: list
    ) -> None:
        self._environment, self._env, self._acting, self._encode = (
            environment,
            environment.env,
            acting,
            encode,
        )
        self._seed: int | None = seed
        self._rewarded = rewarded
        self._rows: list[tuple] = []
        self._starts: list = []
        self._state: Any = None
        inside = environment.inside
        self._known_start = inside.env.mdp.initial if inside and inside.pure else None

    @abstractmethod
    def _reset(self) -> None:
        """Start an episode, set `_state` and add it to `_starts`."""

    @abstractmethod
    def _step(self) -> None:
        """Add rows. Set `_state` to `None` if a reset must follow."""

    @property
    def pending(self) -> int:
        """Steps that have been taken and not yet drawn."""
        return len(self._rows)

    def _next_seed(self) -> int | None:
        seed, self._seed = self._seed, None
        return seed

    def _mask(self, observation: Any, info: Any) -> Any:
        if not self._environment.heeds_info_masks:
            return None
        return action_mask(observation, info)

    def _take_starts(self) -> NDArray[np.float64] | None:
        starts, self._starts = self._starts, []
        return _codes(starts) if starts and self._known_start is None else None

    def start_states(self, count: int) -> tuple[NDArray, NDArray[np.float64] | None]:
        """Codes of the states that `count` resets give, unless the model is known."""
        if self._known_start is not None:
            states = np.flatnonzero(self._known_start)
            return _codes([self._encode(state) for state in states]), self._known_start[states]
        while len(self._starts) < count:
            self._reset()
        starts, self._starts = self._starts, []
        return _codes(starts), None

    def draw(self, steps: int) -> Experience:
        """The next steps."""
        rows, step = self._rows, self._step
        while len(rows) < steps:
            if self._state is None:
                self._reset()
            step()
        taken, rows[:] = rows[:steps], rows[steps:]
        if self._environment.kind in ("vector", "sb3"):
            taken.sort(key=lambda row: row[-1])  # traces need each copy's steps in a run
        states, following, rewards, terminated, truncated, ratios, copies = zip(*taken, strict=True)
        return Experience(
            states=_codes(states),
            next_states=_codes(following),
            rewards=_codes(rewards),
            terminated=np.array(terminated, dtype=bool),
            truncated=np.array(truncated, dtype=bool),
            ratios=None if self._acting.behavior is None else np.array(ratios),
            copies=np.array(copies) if self._environment.kind in ("vector", "sb3") else None,
            starts=self._take_starts(),
        )


def _codes(values: Any) -> NDArray[np.float64]:
    try:
        return np.array(values, dtype=np.float64).reshape(len(values), -1)
    except ValueError as error:
        raise ValueError(
            f"the env's states, features and rewards must be numbers of one size ({error})"
        ) from error


class GymStepper(Stepper):
    """A Gymnasium env."""

    def _reset(self) -> None:
        self._observation, self._info = self._env.reset(seed=self._next_seed())
        self._state = self._encode(self._observation)
        self._starts.append(self._state)

    def _step(self) -> None:
        mask = self._mask(self._observation, self._info)
        action, ratio = self._acting.choose(self._rewarded[0], self._observation, mask)
        self._observation, reward, terminated, truncated, self._info = self._env.step(action)
        following = self._encode(self._observation)
        self._rows.append(
            (self._state, following, as_reward(reward), terminated, truncated, ratio, 0)
        )
        self._state = None if terminated or truncated else following


def as_reward(reward: Any) -> float:
    """A number that no later step can change."""
    return np.asarray(reward, dtype=float).item() if isinstance(reward, np.ndarray) else reward


def joint_state(environment: Environment, observations: dict, terminations: dict) -> Any:
    """A ParallelEnv's `state()`, else the observations of the agents that are present."""
    if environment.layout.agents is None:
        return environment.env.state()
    # An agent stopped by the time limit is still part of the state that is bootstrapped.
    present = environment.env.agents or [
        agent for agent in observations if not terminations.get(agent)
    ]
    return {agent: observations[agent] for agent in present}


class ParallelStepper(Stepper):
    """A PettingZoo ParallelEnv. An agent that has left earns 0."""

    def _joint_state(self, terminations: dict) -> Any:
        return self._encode(joint_state(self._environment, self._observations, terminations))

    def _reset(self) -> None:
        self._observations, self._infos = self._env.reset(seed=self._next_seed())
        self._state = self._joint_state({})
        self._starts.append(self._state)

    def _step(self) -> None:
        actions, ratio = {}, 1.0
        for agent in self._env.agents:
            observation = self._observations[agent]
            mask = self._mask(observation, self._infos.get(agent))
            actions[agent], own_ratio = self._acting.choose(agent, observation, mask)
            ratio *= own_ratio
        self._observations, rewards, terminations, truncations, self._infos = self._env.step(
            actions
        )
        ending = team_ending(self._env, terminations, truncations)
        # Some envs have no state once the last agent is gone, and a terminal one is never used.
        following = self._state if ending[0] else self._joint_state(terminations)
        earned = [as_reward(rewards.get(agent, 0.0)) for agent in self._rewarded]
        self._rows.append((self._state, following, earned, *ending, ratio, 0))
        self._state = None if any(ending) else following

    def position(self) -> dict[str, Any] | None:
        """Our own envs can be put back exactly where they were."""
        if not (self._environment.inside and self._environment.inside.pure):
            return None
        generators = [rng.bit_generator.state for rng in (self._acting.rng, self._env.np_random)]
        place = None if self._state is None else [self._env.current_state, self._env.cycles]
        return {"generators": generators, "place": place}

    def resume(self, position: dict[str, Any]) -> None:
        """Go on from `position`."""
        env = self._env
        self._reset()
        self._starts, self._state = [], None
        for rng, state in zip(
            (self._acting.rng, env.np_random), position["generators"], strict=True
        ):
            rng.bit_generator.state = state
        if position["place"] is not None:
            env.current_state, env.cycles = position["place"]
            self._observations = dict.fromkeys(env.agents, env.state())
            self._state = self._joint_state({})

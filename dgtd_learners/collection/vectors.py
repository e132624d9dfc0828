"""Vector envs: many copies of a single-agent env that reset themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate
from numpy.typing import NDArray

from dgtd_learners.collection.experience import Experience
from dgtd_learners.collection.stepping import Stepper

ABSENT = "absent"  # in an info: this is a filler step, for an agent that has left


def batched(space: spaces.Space, items: list) -> Any:
    """Members of `space` as one batch, as vector envs take and give them."""
    empty: Any = create_empty_array(space, len(items))
    return concatenate(space, items, empty)


def unbatched(space: spaces.Space, batch: Any, count: int) -> list:
    """The inverse of `batched`."""
    if isinstance(batch, np.ndarray):  # building the batch's space takes longer than a step
        return list(batch)
    return list(iterate(batch_space(space, count), batch))


class _Copies(Stepper):
    def _see(self, batch: Any, infos: list) -> None:
        space = self._environment.observation_space(None)
        self._observations, self._infos = unbatched(space, batch, self._env.num_envs), infos
        self._state = [self._encode(observation) for observation in self._observations]

    def _choose(self, idle: Any = None) -> tuple[Any, list[float]]:
        """The batched actions and their ratios. Copies that are `idle` have no decision to make."""
        space = self._environment.action_space(None)
        chosen = [
            (self._last_actions[copy], 1.0)
            if idle is not None and idle[copy]
            else self._acting.choose(self._rewarded[0], seen, self._mask(seen, info))
            for copy, (seen, info) in enumerate(zip(self._observations, self._infos, strict=True))
        ]
        self._last_actions: list = [action for action, _ in chosen]
        return batched(space, self._last_actions), [ratio for _, ratio in chosen]


class VectorStepper(_Copies):
    """A Gymnasium vector env, in any autoreset mode."""

    def _masks(self, infos: dict) -> list[dict]:
        if "action_mask" not in infos:
            return [{}] * self._env.num_envs
        present = infos.get("_action_mask", [True] * self._env.num_envs)
        pairs = zip(infos["action_mask"], present, strict=True)
        return [{"action_mask": mask} if there else {} for mask, there in pairs]

    def _reset(self) -> None:
        env = self._env
        # Copies of one env can share a metadata dict, so the attribute is the one to trust.
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        observations, infos = env.reset(seed=self._next_seed())
        self._see(observations, self._masks(infos))
        self._starts += self._state
        self._resetting = np.zeros(env.num_envs, dtype=bool)

    def _step(self) -> None:
        before = self._state
        actions, ratios = self._choose(self._resetting)
        observations, rewards, terminated, truncated, infos = self._env.step(actions)
        self._see(observations, self._masks(infos))
        over = np.logical_or(terminated, truncated)
        for copy, following in enumerate(self._state):
            if self._resetting[copy]:  # a false step from the last state to a start state
                self._starts.append(following)
                continue
            if over[copy] and self._mode == AutoresetMode.SAME_STEP:
                self._starts.append(following)
                following = self._encode(infos["final_obs"][copy])
            flags = terminated[copy], truncated[copy]
            self._rows.append((before[copy], following, rewards[copy], *flags, ratios[copy], copy))
        if self._mode == AutoresetMode.NEXT_STEP:
            self._resetting = over
        elif self._mode == AutoresetMode.DISABLED and over.any():
            observations, fresh = self._env.reset(options={"reset_mask": over})
            masks = zip(over, self._masks(fresh), self._infos, strict=True)
            self._see(observations, [new if ended else old for ended, new, old in masks])
            self._starts += [self._state[copy] for copy in np.flatnonzero(over)]


class SB3Stepper(_Copies):
    """An SB3 VecEnv. A `VecNormalize` in it gives raw rewards, and its statistics stand still."""

    @contextmanager
    def _frozen_statistics(self) -> Iterator[None]:
        from stable_baselines3.common.vec_env import unwrap_vec_normalize

        normalizer = unwrap_vec_normalize(self._env)
        if normalizer is None:
            yield
            return
        before = normalizer.training, normalizer.norm_reward
        normalizer.training = normalizer.norm_reward = False
        try:
            yield
        finally:
            normalizer.training, normalizer.norm_reward = before

    def draw(self, steps: int) -> Experience:
        """The next steps."""
        with self._frozen_statistics():
            return super().draw(steps)

    def start_states(self, count: int) -> tuple[NDArray, NDArray[np.float64] | None]:
        """Codes of at least `count` start states."""
        with self._frozen_statistics():
            return super().start_states(count)

    def _reset(self) -> None:
        seed = self._next_seed()
        if seed is not None:
            self._env.seed(seed)
        self._see(self._env.reset(), list(self._env.unwrapped.reset_infos))
        self._starts += self._state

    def _step(self) -> None:
        before = self._state
        actions, ratios = self._choose()
        if isinstance(self._env.action_space, spaces.Dict | spaces.Tuple):
            actions = self._last_actions
        observations, rewards, over, infos = self._env.step(actions)
        fresh = zip(over, self._env.unwrapped.reset_infos, infos, strict=True)
        self._see(observations, [new if ended else info for ended, new, info in fresh])
        for copy, following in enumerate(self._state):
            flags = False, False
            if over[copy]:
                if not self._infos[copy].get(ABSENT):
                    self._starts.append(following)
                following = self._encode(infos[copy]["terminal_observation"])
                cut_short = bool(infos[copy].get("TimeLimit.truncated"))
                flags = not cut_short, cut_short
            if infos[copy].get(ABSENT):
                continue
            self._rows.append((before[copy], following, rewards[copy], *flags, ratios[copy], copy))

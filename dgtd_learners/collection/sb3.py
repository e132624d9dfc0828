"""Experience from a Stable-Baselines3 VecEnv."""

from collections.abc import Iterator
from contextlib import contextmanager

from gymnasium import spaces

from dgtd_learners.aliases import Action, Floats
from dgtd_learners.collection.experience import Experience
from dgtd_learners.collection.vectors import ABSENT, CopiesStepper, Move, batched
from dgtd_learners.environments.signals import as_reward


class SB3Stepper(CopiesStepper):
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

    def start_states(self, count: int) -> tuple[Floats, Floats | None]:
        """Codes of at least `count` start states."""
        with self._frozen_statistics():
            return super().start_states(count)

    def _reset(self, seed: int | None) -> None:
        if seed is not None:
            self._env.seed(seed)
        self._see(self._env.reset(), list(self._env.unwrapped.reset_infos))
        self._starts += self._states
        self._idle = [False] * self._env.num_envs

    def _step(self, actions: list[Action]) -> dict[int, Move]:
        space = self._env.action_space
        nested = isinstance(space, spaces.Dict | spaces.Tuple)
        observations, rewards, over, infos = self._env.step(
            actions if nested else batched(space, actions)
        )
        fresh = zip(over, self._env.unwrapped.reset_infos, infos, strict=True)
        self._see(observations, [new if ended else info for ended, new, info in fresh])
        moves = {}
        for copy, following in enumerate(self._states):
            flags = False, False
            if over[copy]:
                if not self._infos[copy].get(ABSENT):
                    self._starts.append(following)
                following = self._encode(infos[copy]["terminal_observation"])
                cut_short = bool(infos[copy].get("TimeLimit.truncated"))
                flags = not cut_short, cut_short
            if not infos[copy].get(ABSENT):
                moves[copy] = Move(following, as_reward(rewards[copy]), *flags)
        return moves

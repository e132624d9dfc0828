"""Experience from a Stable-Baselines3 VecEnv."""

from gymnasium import spaces

from dgtd_learners.aliases import Action
from dgtd_learners.collection.vectors import CopiesStepper, Move, batched
from dgtd_learners.environments.signals import as_reward
from dgtd_learners.environments.supersuit import ABSENT


class SB3Stepper(CopiesStepper):
    """An SB3 VecEnv, which resets a copy within the step that ends its episode."""

    def _reset(self, seed: int | None) -> None:
        if seed is not None:
            self._env.seed(seed)
        self._see(self._env.reset(), list(self._env.unwrapped.reset_infos))
        present = zip(self._states, self._infos, strict=True)
        self._starts += [state for state, info in present if not info.get(ABSENT)]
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
                    self._start(copy)
                following = self._encode(infos[copy]["terminal_observation"])
                cut_short = bool(infos[copy].get("TimeLimit.truncated"))
                flags = not cut_short, cut_short
            if not infos[copy].get(ABSENT):
                moves[copy] = Move(following, as_reward(rewards[copy]), *flags)
        return moves

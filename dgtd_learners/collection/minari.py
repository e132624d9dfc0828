"""Experience from a Minari dataset."""

from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from typing import TYPE_CHECKING, cast

import numpy as np
from gymnasium import spaces

from dgtd_envs import checks
from dgtd_learners.aliases import Content, Flags, Floats, Observation
from dgtd_learners.collection.acting import check_covered
from dgtd_learners.collection.stepping import EnvStepper
from dgtd_learners.collection.targets import Observed
from dgtd_learners.collection.vectors import entry, unbatched
from dgtd_learners.environments.environment import SINGLE_AGENT
from dgtd_learners.environments.signals import as_reward
from dgtd_learners.features.choose import FeaturesLike
from dgtd_learners.features.layout import Layout
from dgtd_learners.features.maps import is_function
from dgtd_learners.logs.log import Log
from dgtd_learners.policies.distributions import importance_ratio
from dgtd_learners.policies.masks import checked_mask

if TYPE_CHECKING:
    from minari import EpisodeData, MinariDataset


class MinariStepper(EnvStepper):
    """Replays the episodes in order, a whole one at a time."""

    _episode = 0

    def _reset(self, seed: int | None, copy: int) -> None:
        """There is no env to reset."""

    def _advance(self, steps: int) -> None:
        self._begin(self._seats)
        episode = self._env[self._episode]
        self._episode += 1
        length = len(episode.rewards)
        seen = unbatched(self._env.observation_space, episode.observations, length + 1)
        states = [self.encode(observation) for observation in seen]
        self._starts.append(states[0])
        ratios = self._ratios(episode, seen) if self.acting.behavior else [1.0] * length
        for t, ratio in enumerate(ratios):
            ends = episode.terminations[t], episode.truncations[t] or t == length - 1
            result = as_reward(episode.rewards[t]), *ends, ratio, ()
            self._steps.append((0, states[t], states[t + 1], result, None, False))  # never cut

    def _ratios(self, episode: "EpisodeData", seen: list[Observation]) -> Iterator[float]:
        """The importance ratio of each logged action."""
        assert self.acting.behavior is not None
        (seat,), space, infos = self._seats, self._env.action_space, episode.infos or {}
        target, behavior = self.acting.target.rule_of(seat), self.acting.behavior.rule_of(seat)
        masks = infos.get("action_mask") if isinstance(infos, Mapping) else None
        for t, action in enumerate(unbatched(space, episode.actions, len(episode.rewards))):
            info = infos[t] if isinstance(infos, list) else {}
            if masks is not None:
                info = {"action_mask": entry(masks, t)}
            mask = checked_mask(self._environment.mask_of(seen[t], info), space)
            wanted, followed = target(seen[t], mask), behavior(seen[t], mask)
            check_covered(seat, seen[t], wanted, followed)
            yield importance_ratio(wanted, followed, action)

    def start_states(self, count: int) -> tuple[Floats, None]:
        """None in advance: the log's own come with its episodes."""
        return np.zeros((0, 0)), None

    def position(self) -> Content:
        """The next episode, and the steps left over from the one before."""
        return {"episode": self._episode, "left_over": len(self._steps)}

    def resume(self, position: Content) -> None:
        """Go on from `position`."""
        self._episode = position["episode"]
        if position["left_over"]:
            self._episode -= 1
            self._advance(1)
            del self._steps[: -position["left_over"]]
            self._starts = []


def log_of_dataset(dataset: "MinariDataset", ends_at_time_limits: bool) -> tuple[Log, Observed]:
    """All episodes as one log with actions, and its states as a policy reads them."""
    seen, acts = dataset.observation_space, dataset.action_space
    layout = Layout.of(seen)
    if layout.obstacle or isinstance(acts, spaces.Dict | spaces.Tuple) or acts.shape is None:
        raise ValueError(
            f"{layout.obstacle or f'the actions are in {acts}'}, which LSTDQ does not take; pass "
            "the policy that wrote the dataset as behavior"
        )
    observations: list = []
    masks: list = []
    actions, steps, starts = [], [], []
    for episode in dataset.iterate_episodes():
        length, infos = len(episode.rewards), episode.infos
        starts.append(len(observations))
        own = unbatched(seen, episode.observations, length + 1)
        observations += own
        logged = infos.get("action_mask") if isinstance(infos, Mapping) else None
        for t, each in enumerate(own):
            beside = each.get("action_mask") if isinstance(each, Mapping) else None
            masks.append(beside if logged is None else entry(logged, t))
        taken = np.reshape(episode.actions, (length, -1))
        actions += [taken, np.full((1, taken.shape[1]), np.nan)]
        last = np.arange(length) == length - 1
        ends = episode.terminations | (episode.truncations & ends_at_time_limits)
        steps.append((starts[-1] + np.arange(length), episode.rewards, ends, last & ~ends))
    rows, rewards, terminated, truncated = map(np.concatenate, zip(*steps, strict=True))
    states, codes = np.array([*map(layout.encode, observations)]), np.vstack(actions)
    categories = _as_places(states, layout.discrete)
    log = Log(
        dataset.id,
        [SINGLE_AGENT],
        [f"observation_{k}" for k in range(states.shape[1])],
        categories,
        states,
        rows,
        checks.finite_array("rewards", rewards).reshape(len(rows), 1),
        terminated,
        truncated,
        None,
        np.array(starts),
        [f"action_{k}" for k in range(codes.shape[1])],
        [None] * codes.shape[1],
        codes,
    )
    return log, Observed(observations, masks, seen, acts)


def on_rows(features: FeaturesLike, space: spaces.Space) -> FeaturesLike:
    """Features for `log_of_dataset`'s log. A function is still given observations, not rows."""
    if not is_function(features) or space.shape is None:
        return features
    function: Callable = features

    @wraps(function)
    def of_row(row: tuple, *action: object) -> object:
        return function(np.array(row, space.dtype).reshape(space.shape or ())[()], *action)

    return cast(Callable, of_row)


def _as_places(states: Floats, discrete: Flags) -> list[list[str] | None]:
    """The categories of each `discrete` column, to whose places that column is renumbered."""
    categories: list[list[str] | None] = [None] * len(discrete)
    for column in np.flatnonzero(discrete):
        values, states[:, column] = np.unique(states[:, column], return_inverse=True)
        categories[column] = [str(int(value)) for value in values]
    return categories

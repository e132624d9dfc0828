"""How long to let each episode run.

Late steps count for little, so most episodes are cut short, and their steps go to new episodes.
Time is divided into *levels*, over each of which the discount halves. All episodes run the first
few levels, and half of those that are left run each further one. The ones that go on stand for the
ones that were cut, so the cuts bias nothing.
"""

import math

import numpy as np

from dgtd_learners.aliases import Floats, Integers

_HALVINGS = np.array([*range(1, 11), 13, 17, 22, 30, 40, 55, 75, 100])
_NEVER = 2**62
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and fall in step with no cycle
_SCOUTS, _SCOUTED_LEVELS, _SCOUTS_SHARE = 2, 10, 0.3
_USUAL_DEPTH, _LEAST_DEPTH = 3, 2
_FEWEST_STEPS, _NEGLIGIBLE_HALVINGS = 10, 7  # resets cost time, so very short episodes do not pay
_LONG_SHARE = 16
_EPISODES_TO_JUDGE, _THIN = 24, 4
_STILL_LARGE, _FALLING, _AS_GOOD = 0.01, 0.75, 1.05


def level_ends(gamma: float) -> Integers:
    """(L,) the age of an episode at which each level ends."""
    if gamma == 1:
        return np.array([_NEVER])
    half_life = -1 / math.log2(gamma) if gamma else 0.0
    ends, order = np.ceil(np.minimum(_HALVINGS * half_life, 2.0**60)), np.arange(len(_HALVINGS))
    return np.maximum.accumulate(np.maximum(ends.astype(np.int64) - order, 1)) + order


class Restarts:
    """The plan: every episode runs `depth` levels, and some run more.

    The first episodes are scouts, which go far, to show when the rewards come.

    Args:
        steps, copies: The run's steps, and the copies of the env that share them and restart
            together.
    """

    def __init__(self, gamma: float, steps: int, copies: int) -> None:
        self._ends: list[int] = level_ends(gamma).tolist()
        enough = min(_FEWEST_STEPS, math.ceil(-_NEGLIGIBLE_HALVINGS / math.log2(gamma or 1e-300)))
        self._least = max(_LEAST_DEPTH, 1 + int(np.searchsorted(self._ends, enough)))
        self.depth = max(_USUAL_DEPTH, self._least)
        self._scouts = _SCOUTS if copies == 1 else 1
        affordable = np.searchsorted(self._ends, _SCOUTS_SHARE * steps / max(copies, _SCOUTS))
        self._scouted = min(_SCOUTED_LEVELS, int(affordable))

    def limit(self, episode: int) -> int:
        """The most steps for that episode."""
        if episode < self._scouts:
            depth = max(self.depth, self._scouted)
        else:
            depth = self.depth + int(-math.log2(episode * _GOLDEN % 1))
        limit = self._ends[min(depth, len(self._ends)) - 1]
        if episode & (episode - 1) == 0:  # the weights must learn of states far from the start too
            limit = max(limit, episode * self._ends[self.depth - 1] // _LONG_SHARE)
        return limit

    def adapt(self, episodes: Floats, steps: Floats, sums: Floats, variances: Floats) -> None:
        """Choose the depth that makes variance times cost least.

        Args:
            episodes: (L,) how many episodes were allowed each level.
            steps: The steps taken in it.
            sums: What it adds to the team's value.
            variances: What it adds to the variance of that.
        """
        sizes, reached = np.abs(sums), int((episodes > 0).sum())
        small = max(_STILL_LARGE * sizes.sum(), _FALLING * sizes[reached - 2])
        if steps[reached - 1] and sizes[reached - 1] >= small:
            self.depth = min(reached + 2, len(self._ends))  # rewards come late, or keep growing
            return
        noise, cost = variances * episodes, steps / np.maximum(episodes, 1)
        lengths = np.diff(self._ends, prepend=0)  # episodes that were cut are taken to go on
        cost[reached:] = lengths[reached:] * cost[reached - 1] / lengths[reached - 1]
        for level in 1 + np.flatnonzero(episodes[1:] < _THIN):  # too few episodes to show a spread
            rising = sizes[level] ** 2 * (sizes[level] > sizes[level - 1])
            noise[level] = max(noise[level], noise[level - 1] / 4, rising)
        if not noise.any():
            return
        least = self._least if episodes[0] >= _EPISODES_TO_JUDGE else max(self._least, _USUAL_DEPTH)
        depths = np.arange(least, len(self._ends) + 1)
        shares = np.minimum(1.0, 2.0 ** (depths[:, None] - 1 - np.arange(len(self._ends))))
        loss = (noise / shares).sum(axis=1) * (cost * shares).sum(axis=1)
        self.depth = int(depths[loss <= _AS_GOOD * loss.min()][-1])

"""Evaluation points: the steps, each a tenth past the last, at which a run looks at itself."""

import math
from itertools import pairwise

from dgtd_learners.features.maps import PILOT_STEPS

_FIRST, _GROWTH = 16, 1.1
_LATEST_FIRST = 256  # so that a short run on many features still has some points


def first(n_features: int) -> int:
    """The first point. q weights need q steps."""
    point = _FIRST
    while point < min(n_features, _LATEST_FIRST):
        point = after(point)
    return point


def after(point: int) -> int:
    """The next point."""
    return math.ceil(point * _GROWTH)


def is_worth_a_solve(point: int, n_features: int) -> bool:
    """With fewer steps than this, a solve is expensive and tells nothing."""
    return 4 * point >= n_features


def may_release(before: int, point: int, steps: int) -> bool:
    """Whether a secure run of `steps` checks `rtol` at the `point` that follows `before`.

    It does at the first point past each power of two, unless the end is near.
    """
    doubled = int(before).bit_length() < point.bit_length()
    return doubled and PILOT_STEPS <= point <= steps * 2 / 3


def releases(n_features: int, steps: int, may_stop: bool) -> list[list[int]]:
    """For each release that a secure run may make, the points up to it."""
    points, point = [], first(n_features)
    while point <= steps:
        if is_worth_a_solve(point, n_features):
            points.append(point)
        point = after(point)
    early = [k for k, pair in enumerate(pairwise(points)) if may_stop and may_release(*pair, steps)]
    return [*(points[: k + 2] for k in early), [*points, steps]]

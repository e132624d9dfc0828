"""When `AutoDGTD` solves afresh, which is when it has something new to say."""

import math

from dgtd_learners.learners.solving import MOST_DENSE_STATES

_REFRESHES_PER_MEMORY = 16


def _round_down(number: float) -> int:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** (len(str(max(1, int(number)))) - 1)
    return power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= number)


def _within_memory(gap: int, memory: float | None) -> int:
    return max(1, gap if memory is None else min(gap, int(memory / _REFRESHES_PER_MEMORY)))


def quiet(last: int, q: int, memory: float | None) -> int:
    """The refresh after step `last`, where each one is followed by a mean over the network.

    They lie up to an eighth of the run apart, or half where solves are dear, so their number grows
    with the logarithm of the steps. They fall on round numbers, which is where runs tend to end.
    """
    parts = 8 if q <= MOST_DENSE_STATES else 2
    first = min(2 * q, q**2 / 500)  # a solve on fewer steps costs more than it tells
    gap = _round_down(max(last / parts, min(last / 2, 16 * q)) if last else first)
    return last + _within_memory(gap - last % gap, memory)


def tracked(last: int, q: int, memory: float | None) -> int:
    """The refresh after step `last`, where rounds go on anyway: as soon as its cost allows."""
    affordable = math.floor(8 * q * max(1.0, q / 64) ** 2)
    gap = max(last // 128, min(last // 16, affordable), min(last // 4, 4 * q), min(last, q))
    return last + _within_memory(gap, memory)

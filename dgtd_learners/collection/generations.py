"""Limits on the episodes of a vector env, whose copies can only be reset all together."""

from collections.abc import Callable


class Generations:
    """Gives each episode its limit as it starts, so the limit never depends on how it goes.

    Copies start new episodes with a limit until one of them reaches its own. From then on they
    run without one, to pass the time until the last limited episode is over and all can be reset.

    Attributes:
        limits: Each copy's limit, or 0 while it only passes the time.
    """

    def __init__(self, copies: int, limit: int, next_limit: Callable[[], int]) -> None:
        self._limit, self._next_limit = limit, next_limit
        self.limits, self._ages = [limit] * copies, [0] * copies
        self._closing, self._places = limit == 0, 0

    def step(self, copy: int, ended: bool) -> bool:
        """Count a step of `copy`. True if that takes its episode to the limit, unended."""
        self._ages[copy] += 1
        cut = self._ages[copy] == self.limits[copy] and not ended
        if cut or ended:
            self.limits[copy] = 0
        self._closing |= cut
        return cut

    def start(self, copy: int) -> None:
        """`copy` starts an episode by itself."""
        if self._closing:
            return
        if not self._places:  # a generation has as many episodes as there are copies
            self._limit, self._places = self._next_limit(), len(self.limits)
        self._places -= 1
        self.limits[copy], self._ages[copy] = self._limit, 0

    @property
    def over(self) -> bool:
        """Whether it is time to reset all copies."""
        return self._closing and not any(self.limits)

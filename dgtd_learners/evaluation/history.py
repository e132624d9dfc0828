"""A bounded record of how the learner's weights went."""

from typing import Any

import numpy as np

from dgtd_learners.aliases import Content, Floats, Integers
from dgtd_learners.networks.channel import Channel

_SHOWN_AGENTS, _SHOWN_FEATURES = 20, 12  # as many lines as a plot can tell apart
_COLUMNS = ("steps", "floats_sent", "weights", "start_value", "disagreement", "error")


def _spaced(count: int, most: int) -> Integers:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


class History:
    """One row for each evaluation point, of this process's agents. 10⁹ steps need under 200 rows.

    The entries of other processes' agents are NaN, until they are `joined`.
    """

    def __init__(self, n_agents: int, local: range, n_features: int) -> None:
        self._agents = _spaced(n_agents, _SHOWN_AGENTS)
        self._features = _spaced(n_features, _SHOWN_FEATURES)
        self._held = (self._agents >= local.start) & (self._agents < local.stop)
        self._own = self._agents[self._held] - local.start
        self._rows: dict[int, tuple] = {}

    def record(
        self,
        steps: int,
        floats: int,
        weights: Floats,
        values: Floats,
        disagreement: float,
        error: float,
    ) -> None:
        """Set the row of `steps`, from the local agents' weights (n, q) and start values (n,)."""
        shown = np.full((len(self._agents), len(self._features) + 1), np.nan)
        shown[self._held] = np.c_[weights[self._own][:, self._features], values[self._own]]
        self._rows[steps] = steps, floats, shown[:, :-1], shown[:, -1], disagreement, error

    def state_dict(self) -> dict[str, Any]:
        """The columns, as arrays."""
        rows = self._rows.values()
        return {name: np.array([row[k] for row in rows]) for k, name in enumerate(_COLUMNS)}

    def joined(self, channel: Channel) -> dict[str, Any]:
        """The columns with all processes' entries, as `Evaluation.history` has them."""
        columns = self.state_dict()
        for name in ("weights", "start_value", "disagreement", "error"):
            columns[name] = np.fmax.reduce(channel.report(columns[name][None]), axis=0)
        return {**columns, "agents": self._agents, "features": self._features}

    def load_state_dict(self, state: Content) -> None:
        """Go on from `state_dict`."""
        self._rows = {row[0]: row for row in zip(*(state[name] for name in _COLUMNS), strict=True)}

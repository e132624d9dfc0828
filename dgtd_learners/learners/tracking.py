"""`AutoDGTD`'s rounds under an explicit `communicate_every`. Each one runs

θ_i ← z_i - w_i
μ_i ← μ_i + β (Lw)_i      (held as one dual per link)
w_i ← w_i + a θ_i - (Lw)_i - μ_i

with gains from the graph's spectrum, and sends one q-vector to each neighbour.
"""

from dgtd_learners.aliases import Content, Floats
from dgtd_learners.learners import packing
from dgtd_learners.networks.averaging import MeanTracker
from dgtd_learners.networks.exchange import Exchange
from dgtd_learners.networks.network import Network


def _next_check(steps: int) -> int:
    """The next of a fixed series of steps that lie at most an eighth of the run apart."""
    gap = 2 ** max(8, steps.bit_length() - 4)
    return (steps // gap + 1) * gap


class Tracking:
    """A `MeanTracker` on the clock of a learner's steps."""

    def __init__(self, network: Network, every: int, n_features: int) -> None:
        self._exchange = Exchange(network, every)
        self._tracker = MeanTracker(self._exchange, n_features)
        self.counters, self.settle = self._exchange.counters, self._tracker.settle

    @property
    def estimates(self) -> Floats:
        """(n, q) view of the w_i."""
        return self._tracker.estimates

    def follow(self, own: Floats) -> None:
        """Track the mean of these z_i (n, q) from now on."""
        self._tracker.state.z[:, : own.shape[1]] = own

    def run(self, first: int, last: int) -> None:
        """The rounds from step `first` to step `last`."""
        every = self._exchange.every
        while first < last and self._exchange.n_agents > 1:
            stop = min(last, _next_check(first)) if self._exchange.changing else last
            self._tracker.run(stop // every - first // every)
            if stop < last:
                self.check(stop)
            first = stop

    def check(self, step: int) -> None:
        """At certain steps, make sure that the duals on changing links have not run away."""
        if self._exchange.changing and _next_check(step - 1) == step:
            self._tracker.restart_if_swamped()

    def state(self) -> dict[str, Floats]:
        """The live arrays."""
        state = self._tracker.state
        return {"z": state.z, "y": state.y, "w": state.w}

    def restore(self, saved: Content) -> None:
        """Go on from a saved `state`."""
        packing.fill(self.state(), saved)

"""Dynamic average consensus: `AutoDGTD`'s rounds under an explicit `communicate_every`."""

import math
from typing import ClassVar

import numpy as np

from dgtd_envs import checks
from dgtd_learners.aliases import Floats
from dgtd_learners.kernels import agreement
from dgtd_learners.kernels.machine.simd import zero_rows
from dgtd_learners.learners.moments import ROUNDING
from dgtd_learners.networks import spectrum
from dgtd_learners.networks.exchange import Exchange
from dgtd_learners.networks.network import Network
from dgtd_learners.storage import Checkpointable

_LARGEST_PRIMAL_GAIN = 0.3  # leaves room for the Laplacian's and the duals' parts of a step
_SWAMPED = 1e5  # a dual this many times its agent's values costs them five digits


def _next_check(steps: int) -> int:
    """The next of a fixed series of steps that lie at most an eighth of the run apart."""
    gap = 2 ** max(8, steps.bit_length() - 4)
    return (steps // gap + 1) * gap


class MeanTracker(Checkpointable):
    """Follows the mean of vectors z_i that the agents may change at any time, on any network.

    Each round sends one vector to each neighbour, and runs, with gains from the graph's spectrum::

        θ_i ← z_i - w_i
        μ_i ← μ_i + β (Lw)_i      (held as one dual y per link)
        w_i ← w_i + a θ_i - (Lw)_i - μ_i

    Args:
        network: A resolved network.
        width: The length of a vector.
        every: Steps per round.

    Attributes:
        exchange: The links, and the count of the traffic on them.
    """

    saved: ClassVar = {name: f"_state.{name}" for name in ("z", "y", "w")}

    def __init__(self, network: Network, width: int, every: int = 1) -> None:
        self.exchange = exchange = Exchange(network, width, every=every)
        n, wiring = len(exchange.agents), exchange.links.wiring
        slots = len(wiring.weight)
        self._near = np.repeat(range(n), np.diff(wiring.starts))
        self._loudest: Floats | float = 0.0
        checks.fits_in_memory(
            f"the duals of {slots // 2:,} links with {width:,} features",
            slots * width,
            "use a sparser graph, fewer features or more MPI ranks",
        )
        self._gap = spectrum.spectral_gap(exchange.weights) if exchange.weights.nnz else 1.0
        # Links that are seldom up need a proportionally slower clock to stay stable.
        dual_gain, pace = 0.5 if network.changing else 1.0, exchange.failures.availability()
        critically_damped = 2 * math.sqrt(dual_gain * self._gap)
        primal_gain = min(_LARGEST_PRIMAL_GAIN, critically_damped)
        z, y, w = zero_rows(n, width), zero_rows(slots + 1, width), exchange.message_buffers()
        self._state = agreement.TrackerState(z, y, w, pace * primal_gain, pace * dual_gain)
        self._width = width

    # Views without the padding. A copy or a pickle would part stored ones from the state.
    @property
    def _z(self) -> Floats:
        return self._state.z[:, : self._width]

    @property
    def _y(self) -> Floats:
        return self._state.y[:-1, : self._width]

    @property
    def _w(self) -> Floats:
        return self._state.w[..., : self._width]

    @property
    def estimates(self) -> Floats:
        """(n, width) view of the local agents' w_i."""
        return self._w[self.exchange.rounds & 1, : len(self._z)]

    def follow(self, own: Floats) -> None:
        """Track the mean of these z_i (n, width) from now on."""
        self._z[:] = own

    def run(self, first: int, last: int) -> None:
        """Take the rounds from step `first` to step `last`, and `check` the steps between."""
        links = self.exchange.links
        while first < last and self.exchange.n_agents > 1:
            stop = min(last, _next_check(first)) if links.changing else last
            self._take_rounds(stop // links.every - first // links.every)
            if stop < last:
                self.check(stop)
            first = stop

    def check(self, step: int) -> None:
        """At certain steps, make sure that the duals on changing links have not run away."""
        if self.exchange.links.changing and _next_check(step - 1) == step:
            self._restart_if_swamped()

    def settle(self, rtol: float, max_rounds: int) -> bool:
        """Exchange until the estimates agree with each other and with the mean."""
        burst = math.ceil(2 / self._state.primal_gain)
        self._restart_if_swamped()
        for _ in range(max_rounds // burst):
            before = self.estimates.copy()
            self._take_rounds(burst)
            # The mean moves most of the way in a burst, so standing still means it has arrived.
            if all(self.exchange.comm.allgather(self._still(before, rtol))):
                return True
        self._take_rounds(max_rounds % burst)
        return False

    def _take_rounds(self, rounds: int) -> None:
        agreement.track(self._state, self.exchange.links, rounds)

    def _restart_if_swamped(self) -> None:
        """Start afresh if the duals have grown so large that they swallow the updates.

        On changing links, a z_i that was briefly huge leaves duals that circle the graph's loops.
        Like the stopping test, this takes one yes or no from each process.
        """
        z, w = np.abs(self._z[self._near]), np.abs(self.estimates[self._near])
        # An agent with no value of its own has nothing to hold its duals against.
        swamped = (self._duals() > _SWAMPED * np.maximum(z, w))[z > 0].any()
        if any(self.exchange.comm.allgather(bool(swamped))):
            self._y[:] = 0.0
            self.estimates[:] = self._z

    def _duals(self) -> Floats:
        """(slots, width) the size of each link's part in its agent's update."""
        return self._state.dual_gain * np.abs(self._y)

    def _still(self, before: Floats, rtol: float) -> bool:
        """Whether every local agent has stopped moving, and agrees with its neighbours."""
        near = self._near
        heard = self._w[~self.exchange.rounds & 1]  # the last round's messages
        size, own = np.abs(heard[near]), np.abs(self._z[near])
        theirs = heard[self.exchange.links.wiring.neighbour]
        # An agent with no value of its own takes its scale from what it has heard.
        self._loudest = np.maximum(self._loudest, np.abs(theirs))
        own = np.maximum(np.where(own > 0, own, self._loudest), self._duals())
        # Each column on its own scale, unless it is nothing beside what went into it.
        allowed = rtol * (size + 0.01 * own) + 1e-30 * size.max(axis=1, keepdims=True)
        rounding = ROUNDING * np.maximum(size, own) + np.finfo(float).tiny
        moved = np.abs(self.estimates - before)[near]
        # Differences between neighbours add up along a path, which has about this many links.
        hops = 1 + 1 / math.sqrt(self._gap)
        apart = np.abs(heard[near] - theirs)
        return bool((np.maximum(moved, apart * hops) <= allowed + hops * rounding).all())

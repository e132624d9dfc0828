"""The exchange with the neighbours in every round, laid out for the kernels."""

import ctypes

import numpy as np

from dgtd_learners.aliases import Floats, Integers
from dgtd_learners.kernels.links import Halo, Links, Wiring
from dgtd_learners.kernels.machine.simd import padded, zero_rows
from dgtd_learners.networks.channel import Endpoint
from dgtd_learners.networks.communicator import Buffers
from dgtd_learners.networks.failures import LinkFailures
from dgtd_learners.networks.network import Network, union

# Keeps the mixing Laplacian's spectrum at or below 0.9.
_MIXING_SCALE = 0.45


class Exchange(Endpoint):
    """The links of this process's agents, over which the kernels send and count messages.

    Args:
        network: A resolved network.
        n_floats: The length of a vector.
        n_vectors: The vectors in a message.
        every: Steps per round.
        mixing: Use Metropolis-style weights, w_ij / max(d_i, d_j), which are safe on any graph
            and need only the neighbours' degrees. Otherwise the graph's own weights.

    Attributes:
        weights: (N, N) the links' weights when all are up.
        failures: When they are up.
        links: The argument of the kernels.
    """

    def __init__(
        self,
        network: Network,
        n_floats: int,
        n_vectors: int = 1,
        every: int = 1,
        mixing: bool = True,
    ) -> None:
        if network.secure:
            raise ValueError(
                "secure=True masks whole sums, but learners with a step size, and any learner "
                "with communicate_every, show neighbours an estimate in every round, from which "
                'rewards can be worked out; use method="auto-dgtd" or "lstd" without '
                "communicate_every"
            )
        super().__init__(network)
        self.weights = weights = union(network.graph).copy()
        self.failures = LinkFailures(network, every)
        if mixing:
            degree, entries = weights.sum(axis=1), weights.tocoo()
            weights.data *= _MIXING_SCALE / np.maximum(degree[entries.row], degree[entries.col])
        first, last = self.agents.start, self.agents.stop
        slots = slice(*weights.indptr[[first, last]])
        schedule = self.failures.schedule(weights.data[slots], slots)
        near, far = schedule.ends.T
        is_local = (first <= far) & (far < last)
        remote = np.unique(far[~is_local])
        row = np.where(is_local, far - first, len(self.agents) + np.searchsorted(remote, far))
        starts = weights.indptr[first : last + 1] - slots.start
        width = n_vectors * padded(n_floats)
        self.links = Links(
            Wiring(starts.astype(np.uint32), row.astype(np.uint32), weights.data[slots].copy()),
            busiest=int(np.diff(weights.indptr).max()),
            every=every,
            message_floats=n_floats * n_vectors,
            counters=self.counters,
            changing=network.changing,
            schedule=schedule,
            halo=self._halo(near[~is_local] - first, far[~is_local], width),
        )

    def message_buffers(self) -> Floats:
        """(2, local agents + remote neighbours, padded message) zeros."""
        remote, width = self.links.halo.inbox.shape
        return zero_rows(2, len(self.agents) + remote, width)

    def _halo(self, near: Integers, far: Integers, width: int) -> Halo:
        """The halo of the links from local rows `near` to agents `far` of other processes."""
        owners = self.comm.owners(self.n_agents)
        targets, rows = np.unique([owners[far], near], axis=1).copy()  # the kernels need C order
        sources = owners[np.unique(far)]
        outbox, inbox = np.zeros((len(targets), width)), np.zeros((len(sources), width))
        if not len(far):
            return Halo(0, rows, outbox, inbox)
        sendrecv = self.comm.persistent_sendrecv(_split(outbox, targets), _split(inbox, sources))
        self._callback = ctypes.CFUNCTYPE(None)(sendrecv)  # must outlive its address
        address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        return Halo(address, rows, outbox, inbox)


def _split(buffer: Floats, ranks: Integers) -> Buffers:
    """Views of each rank's rows of a buffer, given the rows' `ranks` in ascending order."""
    peers, firsts = np.unique(ranks, return_index=True)
    return dict(zip(peers.tolist(), np.split(buffer, firsts[1:]), strict=True))

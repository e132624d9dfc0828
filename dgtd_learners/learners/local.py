"""What each agent can work out alone: the value of its own reward."""

from functools import cache

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from dgtd_envs import checks
from dgtd_learners.blas import few_threads
from dgtd_learners.kernels import auto, moments, per_sample
from dgtd_learners.kernels.agreement import Tracker
from dgtd_learners.kernels.links import Links
from dgtd_learners.kernels.machine import threads
from dgtd_learners.kernels.machine.lanes import zero_rows
from dgtd_learners.kernels.samples import Samples
from dgtd_learners.learners import packing

MOST_MATRIX_FEATURES = 2500
MOST_MATRIX_FLOATS = 2**25
_REFRESHES_PER_MEMORY = 16
_OUTSIDE_THE_DATA = 0.03


def matrices_fit(n_features: int, streams: int) -> bool:
    """Whether one q × q matrix per stream is affordable."""
    return n_features <= MOST_MATRIX_FEATURES and streams * n_features**2 <= MOST_MATRIX_FLOATS


@cache
def _lapack(name: str) -> int:
    return get_cython_function_address("scipy.linalg.cython_lapack", name)


class LocalValues:
    """The weights z_i of each agent's own value function, from running sums or per sample.

    They are linear in the rewards, so their mean over agents is the team's weights.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        streams: int,
        gamma: float,
        lam: float,
        *,
        matrices: bool = True,
        memory: float | None = None,
    ) -> None:
        n, q = self.shape = shape
        self.streams = streams
        self.sums: moments.Moments | None = None
        self.running: per_sample.Running | None = None
        if matrices:
            rows = streams * (q + 1) + n
            checks.fits_in_memory(
                f"{streams} matrices of {q:,} × {q:,} and their workspace",
                (2 * rows + q) * q,
                "use fewer features, or AutoDGTD, which has a per-sample form",
            )
            retention = 1.0 if memory is None else float(np.exp(-1 / memory))
            self.sums = moments.Moments(zero_rows(rows, q), zero_rows(rows, q), retention)
        else:
            self.running = per_sample.Running(
                iterate=zero_rows(n, q),
                correction=zero_rows(n, q),
                average=zero_rows(n, q),
                peak=zero_rows(streams, q),
                visits=zero_rows(streams, q),
                largest=np.zeros(streams),
                most_visits=np.inf if memory is None else float(memory),
                rates=zero_rows(2, q),
            )
        size = q if matrices else 0
        integers = np.zeros(5 + size, dtype=np.int32)
        integers[4:5].view(np.uint8)[0] = ord("T")  # LAPACK sees our rows as its columns
        self._scratch = (
            integers,
            np.zeros(size, dtype=np.int64),
            np.zeros(size),
            np.zeros(size),
            np.zeros((size, size)),
            np.zeros((2, n // streams, size)),
            zero_rows(moments.STAGED, 3, size),
        )
        self._worker = threads.solo(n)
        self._cursor = packing.new_cursor(streams, q, gamma, lam)
        longest_gap = 2**62 if memory is None else int(min(memory, 2**62) / _REFRESHES_PER_MEMORY)
        self._clock = np.array([0, 0, longest_gap], dtype=np.int64)

    def _workspace(self) -> moments.Workspace:
        return moments.Workspace(_lapack("dgetrf"), _lapack("dgetrs"), *self._scratch)

    def absorb(self, samples: Samples, links: Links, tracker: Tracker | None = None) -> None:
        """Take in samples. A tracker runs alongside, and has its z_i refreshed."""
        work, cursor = self._workspace(), self._cursor
        with few_threads(*self.shape[::-1]):
            auto.advance(
                self.sums,
                work,
                self.running,
                tracker,
                links,
                samples,
                cursor,
                self._clock,
                self._worker,
            )

    @property
    def next_refresh(self) -> int:
        """The step at which a tracker's z_i are next refreshed."""
        return int(self._clock[auto.LAST_REFRESH] + auto.refresh_gap(self._clock, self.shape[1]))

    def solution(self, sums: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        """(n, q): the z_i from all samples so far, or from other `sums` laid out like `totals`."""
        if self.running is not None:
            return self.running.average[:, : self.shape[1]].copy()
        source = self.sums
        if sums is not None:
            rows = np.ascontiguousarray(sums).reshape(-1, sums.shape[-1])
            source = moments.Moments(rows, np.zeros_like(rows), 1.0)
        out = np.empty(self.shape)
        with few_threads(*self.shape[::-1]):
            moments.solve(source, self._workspace(), out, 0.0)
        return out

    def totals(self) -> NDArray[np.float64]:
        """(streams, q + 1 + agents per stream, Q): B, then Σ φ², then the b_i."""
        assert self.sums is not None
        return (self.sums.past + self.sums.recent).reshape(
            self.streams, -1, self.sums.past.shape[1]
        )

    def seen(self) -> NDArray[np.bool_]:
        """(streams, q): the features that have occurred."""
        q = self.shape[1]
        if self.running is not None:
            return self.running.peak[:, :q] > 0
        energy = self.totals()[:, q, :q]
        return energy > np.maximum(
            moments.FORGOTTEN, moments.FAINT * energy.max(axis=1, keepdims=True)
        )

    def unexplained(self) -> float:
        """The share of the b_i that no weights can match. It is 0 unless B is singular."""
        if self.sums is None:
            return 0.0
        _, right, residual = self._fit(self.totals())
        return float(np.abs(residual).max() / max(np.abs(right).max(), 1e-300))

    def evidence(self, features: NDArray[np.float64]) -> float:
        """About how many independent returns the value of `features` (q,) rests on.

        That is 1 / φᵀB⁻¹φ, on the stream that has the fewest. It is 0 if a noticeable part of φ
        lies outside what the data spans.
        """
        q, totals = self.shape[1], self.totals()
        unseen = np.abs(features)[~self.seen().all(axis=0)].sum()
        if unseen > _OUTSIDE_THE_DATA * np.abs(features).sum():
            return 0.0
        totals[:, q + 1 :, :q] = features
        solution, right, residual = self._fit(totals)
        if np.abs(residual).max() > _OUTSIDE_THE_DATA * np.abs(right).max():
            return 0.0
        return 1 / max(float(np.abs(solution[:, 0] @ features).max()), 1e-300)

    def dead_ends(self, features: NDArray[np.float64]) -> float:
        """The discounted chance of getting from `features` (q,) to a state never stepped from.

        Such a state counts as value 0. The chance is the value of a reward paid on arriving there.
        """
        if self.sums is None:
            return 0.0
        q, totals = self.shape[1], self.totals()
        arrivals = -(totals[:, :q, :q] * ~self.seen()[:, None]).sum(axis=2)
        if not arrivals.any():
            return 0.0
        totals[:, q + 1 :, :q] = arrivals[:, None]
        chances = self.solution(totals) @ features
        return float(np.abs(chances).max() / (np.abs(features).sum() or 1.0))

    def _fit(self, totals: NDArray[np.float64]) -> tuple[NDArray, NDArray, NDArray]:
        """The solutions (streams, agents, q), and in scaled units the b_i and their residuals."""
        q = self.shape[1]
        B, energy, b = totals[:, :q, :q], totals[:, q : q + 1, :q], totals[:, q + 1 :, :q]
        scale = np.divide(1, np.sqrt(energy), out=np.zeros_like(energy), where=self.seen()[:, None])
        solution = self.solution(totals).reshape(b.shape)
        return solution, b * scale, (b - solution @ B.transpose(0, 2, 1)) * scale

    def arrays(self) -> dict[str, NDArray]:
        """The live arrays that make up the state."""
        state = packing.arrays_of("local", self.sums or self.running)
        return {**state, **packing.arrays_of("cursor", self._cursor), "clock": self._clock}

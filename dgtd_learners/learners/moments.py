"""The sums of least-squares TD: B = Σ z eᵀ and b_i = Σ z r_i, where e = φ - γφ'.

A *stream* is a trajectory. There are K of them: one that all m = n agents share, or one for each
agent, so that m = 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dgtd_learners.aliases import Flags, Floats, Matrix
from dgtd_learners.features.maps import dense

# A feature with less than this share of the largest one's Σ φ² counts as not yet seen. The far tail
# of an RBF would otherwise get a weight too large to average without loss.
FAINT = 1e-40
_FORGOTTEN = 1e-280


class Terms(NamedTuple):
    """T steps. The first three are (T, K, q), or sparse (T, q) with K = 1."""

    phi: Matrix
    z: Matrix
    e: Matrix
    rewards: Floats  # (T, n)


class Moments(NamedTuple):
    """The sums over some steps."""

    B: Matrix  # (K, q, q), or sparse (q, q) with K = 1
    energy: Floats  # (K, q): Σ φ²
    b: Floats  # (K, m, q)

    @classmethod
    def zeros(cls, streams: int, n_agents: int, q: int, keep_sparse: bool) -> "Moments":
        """Of no steps."""
        B = sparse.csr_array((q, q)) if keep_sparse else np.zeros((streams, q, q))
        return cls(B, np.zeros((streams, q)), np.zeros((streams, n_agents // streams, q)))

    def plus(self, other: "Moments", share: float = 1.0) -> "Moments":
        """The sums over both sets of steps, with `other`'s counted at `share`."""
        B = other.B
        if sparse.issparse(B) != sparse.issparse(self.B):
            B = sparse.csr_array(B[0]) if sparse.issparse(self.B) else dense(B)[None]
        pairs = zip(self, (B, other.energy, other.b), strict=True)
        return Moments(*(own + (more if share == 1 else share * more) for own, more in pairs))

    def seen(self, faint: float = 0.0) -> Flags:
        """(K, q): the features that have occurred, at over `faint` of the largest one's energy."""
        floor = max(faint, FAINT) * self.energy.max(axis=1, keepdims=True)
        return self.energy > np.maximum(_FORGOTTEN, floor)

    def times(self, weights: Floats) -> Floats:
        """B w for each of (K, m, q) weights."""
        if sparse.issparse(self.B):
            return (self.B @ weights[0].T).T[None]
        return weights @ self.B.transpose(0, 2, 1)


def moments_of(terms: Terms) -> Moments:
    """Two matrix products."""
    phi, z, e, rewards = terms
    if isinstance(z, sparse.csr_array):
        assert isinstance(phi, sparse.csr_array)
        energy = np.bincount(phi.indices, phi.data**2, phi.shape[1]).astype(np.float64)
        across = z.T.tocsr()
        return Moments(across @ e, energy[None], (across @ rewards).T[None])
    by_stream = rewards.reshape(len(rewards), z.shape[1], -1).transpose(1, 2, 0)
    return Moments(
        B=z.transpose(1, 2, 0) @ e.transpose(1, 0, 2),
        energy=np.einsum("tkq,tkq->kq", phi, phi),
        b=by_stream @ z.transpose(1, 0, 2),
    )


def joined(parts: Sequence[Terms]) -> Terms:
    """Consecutive steps as one block."""

    def stack(rows: Sequence[Matrix]) -> Matrix:
        if all(map(sparse.issparse, rows)):
            return sparse.vstack(rows, "csr")
        return np.concatenate(
            [dense(row)[:, None] if sparse.issparse(row) else row for row in rows]
        )

    if len(parts) == 1:
        return parts[0]
    phi, z, e, rewards = zip(*parts, strict=True)
    whole = stack(phi)
    same = all(part.z is part.phi for part in parts)
    return Terms(whole, whole if same else stack(z), stack(e), stack(rewards))

"""Secure aggregation: pairwise masks that cancel in the sum (Bonawitz et al. 2017)."""

import hashlib
import math
import sys
from collections.abc import Callable
from typing import Self

import numpy as np

from dgtd_learners.aliases import Floats, Integers
from dgtd_learners.networks import fixed_point
from dgtd_learners.networks.communicator import Buffers, Communicator

try:
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
    from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF
except ImportError as error:
    raise ImportError(f"secure needs the extra: pip install 'dgtd[secure]' ({error})") from error

_FRACTION = 64  # the fractional bits of a first attempt
_FINEST = sys.float_info.mant_dig - sys.float_info.min_exp  # those of the smallest float
_SMALL_TEAM = 16  # up to this size, every pair shares a mask
_GOOD_BITS = 34  # that a sum must have above its rounding error
_NEGLIGIBLE = 2.0**-100  # beside the largest sum of the same call


def partners(n_agents: int, digest: bytes) -> list[tuple[int, int]]:
    """The pairs that share a mask, whatever the links.

    In a large team each agent pairs with the 2⌈log₂ N⌉ nearest on a shuffled circle. Fewer agents
    than that cannot split the others into groups whose masks cancel apart (Bell et al. 2020).
    """
    reach = n_agents // 2 if n_agents <= _SMALL_TEAM else math.ceil(math.log2(n_agents))
    circle = sorted(range(n_agents), key=lambda i: hashlib.sha256(digest + b"%d" % i).digest())
    pairs = {(circle[i], circle[i - k]) for i in range(n_agents) for k in range(1, reach + 1)}
    return sorted({(min(pair), max(pair)) for pair in pairs})


class SecureAggregation:
    """The streams that the local agents share with their partners.

    The keys are new, from the operating system, and are never saved. A stream only moves forward.
    So no mask is used twice, whatever is resumed or restarted.

    Attributes:
        key_floats: The traffic of one public key.
    """

    def __init__(self, comm: Communicator, agents: range, n_agents: int) -> None:
        self._comm, self._n_agents = comm, n_agents
        private = {agent: X25519PrivateKey.generate() for agent in agents}
        own = [key.public_key().public_bytes_raw().hex() for key in private.values()]
        public = [bytes.fromhex(key) for keys in comm.allgather(own) for key in keys]
        self.key_floats = len(public[0]) // np.dtype(float).itemsize
        digest = hashlib.sha256(b"".join(public)).digest()
        self._streams: list[tuple[int, int, CipherContext]] = []
        for adds, subtracts in partners(n_agents, digest):
            near, far = (adds, subtracts) if adds in agents else (subtracts, adds)
            if near in agents:
                secret = private[near].exchange(X25519PublicKey.from_public_bytes(public[far]))
                label = b"dgtd mask %d %d" % (adds, subtracts)
                key = HKDF(SHA256(), 32, digest, label).derive(secret + comm.secret_with(far))
                stream = Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor()
                self._streams.append((adds - agents.start, subtracts - agents.start, stream))

    def __deepcopy__(self, memo: dict) -> Self:
        return self  # a copy of a stream would repeat its masks

    def total(self, values: Floats, add: Callable[[Integers], Integers | None]) -> Floats | None:
        """(d,) the sum of all agents' `values`, by calls of `add`; None if one of them gives None.

        Columns whose sum is too small for the resolution are summed again in smaller units. Only
        the team's sums decide that, and terms that then wrap around still add up exactly.
        """
        limit = 2.0 ** (fixed_point.BITS - _FRACTION - 1) / self._n_agents
        if not (np.abs(values) < limit).all():
            raise ValueError(
                f"secure aggregation would overflow: an agent's term is not finite, or is over "
                f"{limit:.1e} in size; give the rewards in larger units"
            )
        total, columns = np.zeros(values.shape[1]), np.arange(values.shape[1])
        small = _GOOD_BITS + self._n_agents.bit_length()
        fraction = _FRACTION
        while len(columns):
            # The last column sums to 0 if all masks cancel.
            row = add(self._masked(np.pad(values[:, columns], ((0, 0), (0, 1))), fraction))
            if row is None:
                return None
            units = fixed_point.units(row)
            if units[-1]:
                raise ValueError("the masks did not cancel: a key or a message has been altered")
            total[columns] = np.ldexp(units[:-1], -fraction)
            if fraction >= _FINEST or 2.0**-fraction < _NEGLIGIBLE * np.abs(total).max():
                break
            columns = columns[np.abs(units[:-1]) < 2.0**small]
            fraction = min(fraction + fixed_point.BITS - 2 - small, _FINEST)
        return total

    def _masked(self, values: Floats, fraction: int) -> Integers:
        terms = fixed_point.encode(values, fraction)
        rows = dict(enumerate(terms))
        zeros, buffer = bytes(4 * terms.shape[1]), bytearray(4 * terms.shape[1])
        drawn, mask = np.frombuffer(buffer, "<u4"), np.empty_like(terms[0])
        for adds, subtracts, stream in self._streams:
            stream.update_into(zeros, buffer)
            mask[:] = drawn
            if adds in rows:
                rows[adds] += mask
            if subtracts in rows:
                rows[subtracts] -= mask
        return terms

    def sendrecv(self, outgoing: Buffers, incoming: Buffers) -> None:
        """The communicator's `sendrecv`, after the carries, so that all bits are uniform."""
        arrivals = {rank: np.empty(rows.shape, np.uint32) for rank, rows in incoming.items()}
        departures = {rank: fixed_point.carried(rows) for rank, rows in outgoing.items()}
        self._comm.sendrecv(departures, arrivals)
        for rank, rows in incoming.items():
            rows[...] = arrivals[rank]

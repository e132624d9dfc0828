"""Short digests, to tell whether two runs or two ranks have the same problem."""

import hashlib
from collections.abc import Mapping

import numpy as np
from scipy import sparse


def fingerprint(value: object) -> str:
    """A digest of nested dicts and lists of plain values and arrays."""
    digest = hashlib.sha256()

    def add(item: object) -> None:
        if isinstance(item, sparse.csr_array | sparse.csr_matrix):
            add([item.shape, item.indptr, item.indices, item.data])
        elif isinstance(item, np.ndarray):
            digest.update(repr(item.shape).encode())
            digest.update(np.ascontiguousarray(item, dtype=np.float64).data)
        elif isinstance(item, Mapping):
            add(sorted(item.items()))
        elif isinstance(item, list | tuple):
            digest.update(f"[{len(item)}".encode())
            for part in item:
                add(part)
        else:
            digest.update(f"{item},".encode())

    add(value)
    return digest.hexdigest()[:16]

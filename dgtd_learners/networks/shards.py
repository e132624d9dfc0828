"""A saved state in one file per rank, replaced as a whole or not at all.

Rank 0's file, at the path itself, is written last and names the generation of the others' files.
They alternate between two generations, so the set that it names is never being overwritten.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dgtd_learners import storage
from dgtd_learners.aliases import Content, FilePath
from dgtd_learners.networks.communicator import Communicator


def _shard(path: FilePath, rank: int, generation: int) -> str:
    return f"{path}.rank{rank}.{generation}"


def exists(comm: Communicator, path: FilePath) -> bool:
    """Whether rank 0 has a file at `path`."""
    return comm.allgather(Path(path).exists())[0]


def save(comm: Communicator, path: FilePath, kind: str, content: Content) -> None:
    """Write this rank's `content`. All ranks call this together."""
    stamp: dict[str, Any] = {"ranks": comm.size}
    if comm.size > 1:
        if comm.rank == 0:
            current = storage.load(path, kind)["stamp"] if Path(path).exists() else {}
            stamp.update(generation=1 - current.get("generation", 1), id=uuid.uuid4().hex)
        stamp = comm.allgather(stamp)[0]
        if comm.rank > 0:
            shard = _shard(path, comm.rank, stamp["generation"])
            storage.save(shard, kind, {**content, "stamp": stamp})
        comm.allgather(None)
    if comm.rank == 0:
        storage.save(path, kind, {**content, "stamp": stamp})


@contextmanager
def reading(comm: Communicator, path: FilePath, kind: str) -> Iterator[Content]:
    """This rank's content, as `storage.reading` gives it."""
    if comm.rank == 0:
        with storage.reading(path, kind) as content:
            if content["stamp"]["ranks"] != comm.size:
                raise ValueError(
                    f"{path} was saved by {content['stamp']['ranks']} process(es), and this run "
                    f"has {comm.size}; use the same number"
                )
            comm.allgather(content["stamp"])
            yield content
        return
    stamp: Content = comm.allgather({})[0]
    shard = _shard(path, comm.rank, stamp["generation"])
    with storage.reading(shard, kind) as content:
        if content["stamp"] != stamp:
            raise ValueError(f"{shard} does not belong with {path}")
        yield content

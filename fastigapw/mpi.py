"""Sharing k-points among MPI ranks.

Every exchange begins with the ranks telling each other whether they have failed. A rank that fails joins the next
exchange with its error, so all of them raise it and none waits for ever.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from fastigapw.errors import InputError

Value = TypeVar("Value")

_LAUNCHERS = (("PMI_RANK", "PMI_SIZE"), ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"), ("PMIX_RANK", "SLURM_NTASKS"))


def launched_rank() -> int | None:
    """This process's rank if a launcher started it as one of several."""
    for rank, size in _LAUNCHERS:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "1") != "1":
            return int(os.environ[rank])
    return None


def launched_world() -> Any:
    """MPI.COMM_WORLD under a launcher, and otherwise None."""
    if launched_rank() is None:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"mpi: started on several ranks, but {error}; run `pip install 'fastigapw[mpi]'`") from None
    if MPI.COMM_WORLD.size == 1:
        raise InputError("mpi: the launcher and mpi4py belong to different MPI libraries")
    return MPI.COMM_WORLD


@dataclass
class Ranks:
    """With no communicator, it is a single process."""

    communicator: Any = None
    _has_failed: bool = False

    @property
    def rank(self) -> int:
        return 0 if self.communicator is None else int(self.communicator.rank)

    @property
    def size(self) -> int:
        return 1 if self.communicator is None else int(self.communicator.size)

    def exchange(self, value: Value) -> list[Value]:
        """Every rank's value, in order."""
        if self.communicator is None:
            return [value]
        messages = self.communicator.allgather((None, value))
        for error, _ in messages:
            if error is not None:
                self._has_failed = True
                raise error
        return [own for _, own in messages]

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        try:
            yield
            self.exchange(None)
        except BaseException as error:
            if self.communicator is not None and not self._has_failed:
                portable = isinstance(error, (InputError, MemoryError, KeyboardInterrupt))
                self.communicator.allgather((error if portable else RuntimeError(f"rank {self.rank}: {error!r}"), None))
            raise

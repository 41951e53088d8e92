"""The ranks that share a system. Works without MPI, as a team of one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from ltpfloq.errors import AllocationError, ConvergenceError, InputError, LTPError, is_out_of_memory

_S = TypeVar("_S")
_T = TypeVar("_T")
_duplicates: dict[tuple[int, ...], Any] = {}


def _lasting(comm: Any) -> Any:
    """Return a communicator of the same ranks. PETSc frees its own with its last object."""
    mpi = import_module("mpi4py.MPI")
    for standing in (mpi.COMM_WORLD, mpi.COMM_SELF):
        if mpi.Comm.Compare(comm, standing) in (mpi.IDENT, mpi.CONGRUENT):
            return standing
    # One for each set of ranks, since MPI has only a few thousand.
    members = tuple(comm.allgather(mpi.COMM_WORLD.rank))
    if members not in _duplicates:
        _duplicates[members] = comm.Dup()
    return _duplicates[members]


class Team:
    """Collective operations on an mpi4py communicator. ``counts`` tallies the traffic."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.counts: Counter[str] = Counter()

    @classmethod
    def alone(cls) -> Team:
        """Return a team of this rank alone, which never calls MPI (its ``comm`` is None)."""
        return cls(None)

    @classmethod
    def of(cls, comm: Any = None) -> Team:
        """Return the team of an mpi4py or PETSc communicator; by default, of the world."""
        if isinstance(comm, Team):
            return comm
        if comm is None:
            try:
                return cls(import_module("mpi4py.MPI").COMM_WORLD)
            except (ImportError, RuntimeError):  # mpi4py without an MPI library raises the latter
                return cls.alone()
        if hasattr(comm, "tompi4py"):
            return cls(_lasting(comm.tompi4py()))
        if not hasattr(comm, "Allreduce"):
            raise InputError(f"comm must be an MPI communicator, found {type(comm).__name__}")
        if not comm:
            raise InputError("comm is the null communicator: this rank is not one of its members")
        return cls(comm)

    def _reduce(self, value: Any, operation: str) -> Any:
        if self.size == 1:
            return value
        array = np.array(value, order="C")
        if array.dtype == bool:
            array = array.astype(np.int64)
        mpi = import_module("mpi4py.MPI")
        self.comm.Allreduce(mpi.IN_PLACE, array.reshape(-1), getattr(mpi, operation))
        self.counts.update(reductions=1, reduced_bytes=array.nbytes)
        return array[()]

    def sum(self, value: Any) -> Any:
        """Sum a number or an array. Its shape and its type must be the same on all ranks."""
        return self._reduce(value, "SUM")

    def max(self, value: Any) -> Any:
        """Return the largest of a real number or array, entry by entry."""
        return self._reduce(value, "MAX")

    def min(self, value: Any) -> Any:
        """Return the smallest of a real number or array, entry by entry."""
        return self._reduce(value, "MIN")

    def any(self, flag: Any) -> bool:
        """Say whether the flag is true on some rank."""
        return bool(self.max(int(bool(flag))))

    def allgather(self, value: _T) -> list[_T]:
        """Return every rank's small object."""
        if self.size == 1:
            return [value]
        self.counts.update(reductions=1)
        return list(self.comm.allgather(value))

    def alltoall(self, values: Sequence[_T]) -> list[_T]:
        """Send ``values[r]`` to rank r, and return what each rank sent here."""
        return list(values) if self.size == 1 else list(self.comm.alltoall(values))

    def broadcast(self, value: _T, root: int = 0) -> _T:
        """Return the root's small object."""
        if self.size > 1:
            self.counts.update(broadcasts=1)
            value = self.comm.bcast(value, root=root)
        return value

    @contextmanager
    def together(self, kind: type[LTPError] = ConvergenceError) -> Iterator[None]:
        """Raise on every rank if the body raises on any. The body must call no collective.

        An LTPError keeps its class; any other but a lack of memory becomes a ``kind``.
        """
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        if not self.any(failure is not None):
            return
        if isinstance(failure, LTPError) and self.size == 1:
            raise failure
        report: tuple[type[LTPError], str] | None = None
        if isinstance(failure, LTPError):
            report = (type(failure), str(failure))
        elif failure is not None:
            where = f" (on rank {self.rank})" if self.size > 1 else ""
            kind = AllocationError if is_out_of_memory(failure) else kind
            report = (kind, f"{type(failure).__name__}: {failure}{where}")
        first, message = next(found for found in self.allgather(report) if found is not None)
        raise first(message) from failure

    def on_root(self, work: Callable[[], _T]) -> _T:
        """Run ``work`` on rank 0 alone, and give its result, or its error, to every rank."""
        result: list[_T] = []
        with self.together():
            if self.rank == 0:
                result.append(work())
        return self.broadcast(result)[0]

    def shared_map(self, work: Callable[[_S], _T], items: Sequence[_S]) -> list[_T]:
        """Deal small, independent jobs out to the ranks, and give every rank all the results."""
        with self.together():
            mine = [work(item) for item in items[self.rank :: self.size]]
        parts = self.allgather(mine)
        return [parts[i % self.size][i // self.size] for i in range(len(items))]

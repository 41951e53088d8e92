"""Which rows of the state each rank owns."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ltpfloq.system.arrays import Array, Sparse
from ltpfloq.system.team import Team


class Layout:
    """Consecutive ranges of ``n`` rows: rank r owns ``offsets[r]`` up to ``offsets[r + 1]``."""

    def __init__(self, team: Team, offsets: Array) -> None:
        self.team = team
        self.offsets = np.asarray(offsets, dtype=np.int64)
        self.n = int(self.offsets[-1])
        self.start = int(self.offsets[team.rank])
        self.stop = int(self.offsets[team.rank + 1])
        self.size = self.stop - self.start

    @classmethod
    def even(cls, team: Team, n: int) -> Layout:
        """Share the rows as PETSc does: the first ranks take one more."""
        sizes = n // team.size + (np.arange(team.size) < n % team.size)
        return cls(team, np.concatenate([[0], np.cumsum(sizes)]))

    @classmethod
    def of_sizes(cls, team: Team, local_size: int) -> Layout:
        """Give this rank ``local_size`` rows. Collective."""
        return cls(team, np.cumsum([0, *team.allgather(int(local_size))]))

    def owners(self, rows: Array) -> Array:
        """Return the rank that owns each of these global rows."""
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def identity(self) -> Sparse:
        """Return this rank's rows of the identity matrix."""
        pointers = np.arange(self.size + 1)
        entries = np.ones(self.size), self.start + pointers[:-1], pointers
        return sp.csr_matrix(entries, shape=(self.size, self.n))

    def random(self, columns: int, seed: int = 0) -> Array:
        """Return (local rows, columns) uniform numbers in [-1, 1), the same for any partition."""
        # SplitMix64 of the entry's position, since a generator's stream cannot be cut by rows.
        rows = np.arange(self.start, self.stop, dtype=np.uint64)[:, None]
        keys = np.random.default_rng(seed).integers(2**63, size=columns, dtype=np.uint64)
        z = rows * np.uint64(0x9E3779B97F4A7C15) + keys
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        return np.asarray(((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-52 - 1.0)

    def collect(self, piece: Sparse, first_row: int) -> Sparse:
        """Return this rank's rows, given any consecutive rows from each rank, in rank order."""
        cuts = np.clip(self.offsets - first_row, 0, piece.shape[0])
        parts = [piece[cuts[r] : cuts[r + 1]] for r in range(self.team.size)]
        return sp.vstack(self.team.alltoall(parts), format="csr")

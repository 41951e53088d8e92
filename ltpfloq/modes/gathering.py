"""Moving a small system to rank 0, and its modes back. Only dense methods may do this."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from ltpfloq.modes.block import ModeBlock
from ltpfloq.system.arrays import Sparse
from ltpfloq.system.coefficient import Coefficient, Port
from ltpfloq.system.layout import Layout
from ltpfloq.system.matrices import Matrix, SparseMatrix
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

BLOCKS_PER_MESSAGE = 32


def _on_first(team: Team, piece: Any) -> list[Any]:
    return team.alltoall([piece] + [None] * (team.size - 1))


def _entries(matrix: Matrix) -> Sparse:
    """This rank's rows; those of a shell matrix are found by applying it to the identity."""
    if matrix.assembled:
        return matrix.rows()
    return sparse.csr_matrix(matrix.apply(matrix.layout.identity().toarray()))


def gathered(system: PeriodicSystem) -> PeriodicSystem | None:
    """The whole system on rank 0, in a team of its own; None on the others. Collective."""
    team = system.team
    if team.size == 1 and system.assembled:
        return system
    coefficients = system.A, system.E
    terms = [[_on_first(team, _entries(term)) for term in M.terms] for M in coefficients]
    columns = [_on_first(team, port and port.terms) for port in (system.B, system.C)]
    if team.rank:
        return None
    layout = Layout.even(Team.alone(), system.n)
    A, E = (
        Coefficient([SparseMatrix(layout, sparse.vstack(p, "csr")) for p in pieces], M.waveforms)
        for M, pieces in zip(coefficients, terms, strict=True)
    )
    B, C = (
        None if port is None else Port(np.concatenate(pieces, axis=1), port.waveforms)
        for port, pieces in zip((system.B, system.C), columns, strict=True)
    )
    return replace(system, A=A, E=E, B=B, C=C, fields=1)


def scattered(layout: Layout, blocks: Sequence[ModeBlock]) -> list[ModeBlock]:
    """Give each rank its rows of the blocks that rank 0 holds. Collective."""
    team = layout.team
    if team.size == 1:
        return list(blocks)
    ranges = [itemgetter(np.s_[:, start:stop]) for start, stop in pairwise(layout.offsets)]
    received: list[ModeBlock] = []
    for start in range(0, team.broadcast(len(blocks)), BLOCKS_PER_MESSAGE):
        some = blocks[start : start + BLOCKS_PER_MESSAGE]
        received += team.alltoall([[b.mapped(rows, rows) for b in some] for rows in ranges])[0]
    return received

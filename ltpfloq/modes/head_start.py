"""The periodic modes that resemble given modes of the mean system, found all at once.

Refining them one by one takes about a hundred solves with every harmonic block for each. The search
in a shared spatial basis needs a few hundred solves with one real matrix in all, and it is steered
to these modes by ports made of the mean system's. Nothing is claimed of what it leaves out.
"""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import AccuracyWarning, ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.shared_basis import shared_basis
from ltpfloq.system.coefficient import Port
from ltpfloq.system.periodic import PeriodicSystem

log = logging.getLogger("ltpfloq")

# With fewer states than this, refining each mode alone is as quick.
LEAST_STATES = 1000
MOST_ITERATIONS = 30


class _Enough(Exception):
    """Ends the search before it looks for evidence that is of no use here."""


def _port(system: PeriodicSystem, blocks: Sequence[ModeBlock], left: bool) -> Port:
    columns = []
    for block in blocks:
        functions = system.mass(block.left if left else block.right, 0, adjoint=left)
        if system.real:
            functions = functions.imag if block.exponent.imag < 0 else functions.real
        columns.append(functions)
    return Port.of_harmonics(np.concatenate(columns), system.omega, system.real)


def modes_resembling(
    system: PeriodicSystem, engine: Engine, request: SearchRequest, blocks: Sequence[ModeBlock]
) -> list[ModeBlock]:
    """Converged modes of the system, as many as `blocks` holds or fewer. Collective."""
    if system.n < LEAST_STATES or system.singular_mass or not blocks:
        return []
    count = sum(block.size for block in blocks)
    found: list[ModeBlock] = []

    def keep(collection: ModeCollection) -> None:
        found[:] = collection.blocks
        if collection.count >= count:
            raise _Enough

    steered = system.with_ports(_port(system, blocks, False), _port(system, blocks, True))
    limited = replace(request, count=count, max_iterations=MOST_ITERATIONS, on_converged=keep)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            shared_basis(steered, engine, limited)
    except _Enough:
        pass
    except ConvergenceError as error:
        log.info("the modes will be refined one by one, since %s", error)
    return [block.lifted() for block in found]

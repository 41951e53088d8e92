"""The periodic modes that resemble given functions, found all at once.

Refining them one by one takes about a hundred solves with every harmonic block for each. The search
in a shared spatial basis needs a few hundred solves with one real matrix in all, and it is steered
to these modes by ports made of those functions. Nothing is claimed of what it leaves out.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ltpfloq.engines.protocols import Engine
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.centring import family_distance
from ltpfloq.modes.leaders import Guess
from ltpfloq.modes.request import SearchRequest
from ltpfloq.routes.projection.search import projection_modes
from ltpfloq.system import harmonics
from ltpfloq.system.coefficient import Port
from ltpfloq.system.periodic import PeriodicSystem

log = logging.getLogger("ltpfloq")

# With fewer states than this, refining each mode alone is as quick.
LEAST_STATES = 1000
MOST_ITERATIONS = 30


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
    """Converged modes like these of the mean system, as many or fewer. Collective."""
    if not (blocks and _pays(system)):
        return []
    steered = system.with_ports(_port(system, blocks, False), _port(system, blocks, True))
    return _most_dominant(steered, engine, request, sum(block.size for block in blocks))


def modes_near(
    system: PeriodicSystem, engine: Engine, request: SearchRequest, guesses: Sequence[Guess]
) -> list[ModeBlock]:
    """Converged modes like these guesses and their conjugates, as many or fewer. Collective."""
    if len(guesses) < 2 or not _pays(system):
        return []
    N = max(harmonics.depth(guess.right) for guess in guesses)
    functions = np.concatenate([harmonics.resized(guess.right, N) for guess in guesses])
    functions /= harmonics.norms(system.team, functions)[:, None, None]
    if system.real:
        # With the phase that an eigensolver leaves, the real part may be next to nothing.
        functions = (1 + 0.6j) * functions
        functions = functions + harmonics.conjugated(functions)
    B, C = (
        Port.of_harmonics(f, system.omega, system.real) for f in (system.mass(functions), functions)
    )
    halves = [family_distance(g.exponent, np.conj(g.exponent), system.omega) for g in guesses]
    count = len(guesses) + system.real * sum(d > 1e-3 * system.omega for d in halves)
    return _most_dominant(system.with_ports(B, C), engine, request, int(count))


def _pays(system: PeriodicSystem) -> bool:
    return system.n >= LEAST_STATES and not system.singular_mass


def _most_dominant(
    steered: PeriodicSystem, engine: Engine, request: SearchRequest, count: int
) -> list[ModeBlock]:
    limited = replace(
        request, count=count, guesses=(), max_iterations=MOST_ITERATIONS, max_frequency=np.inf
    )
    try:
        modes = projection_modes(steered, engine, limited, "dominance")
    except ConvergenceError as error:
        log.info("the modes will be refined one by one, since %s", error)
        modes = error.modes
    return [block.lifted() for block in modes._blocks]

"""The dense baseline: the full Floquet transformation of a small system."""

from ltpfloq.dense.floquet import floquet_blocks
from ltpfloq.errors import ConvergenceError
from ltpfloq.modes.accuracy import warn_of_shortfall
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.request import SearchRequest, checked_harmonics
from ltpfloq.modes.result import Modes, assemble_modes
from ltpfloq.system.arguments import one_of
from ltpfloq.system.ltp_system import LTPSystem, core_of
from ltpfloq.system.threads import one_blas_thread

__all__ = ["all_modes", "floquet_blocks"]


@one_blas_thread
def all_modes(
    system: LTPSystem,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    harmonics: int | str = "auto",
    dominance: str = "energy",
    engine: str | None = None,
) -> Modes:
    """Compute every finite Floquet mode of a small system, by dense linear algebra.

    The modes come most dominant first, or rightmost first if the system has no B or no C. Under
    MPI, rank 0 computes and every rank gets its rows of the eigenfunctions.

    Args:
        system: The system. It is refused if the method would need more than 4 GiB.
        method: ``"hill"`` takes the eigenvalues of the harmonic-balance matrix; it suits stiff
            systems and a singular E. ``"monodromy"`` integrates over one period; it suits strong
            modulation and jumps. ``"auto"`` tries the cheaper first.
        tol: The relative residual that each mode should reach, left and right.
        harmonics: The number N of harmonics, or ``"auto"``.
        dominance: ``"energy"``, ``"hext"`` or ``"phv"``.
        engine: Accepted as elsewhere. The work is LAPACK's on either engine.

    Raises:
        InputError: If the system is too large; the message gives the memory it would need.
        ConvergenceError: If some modes cannot be identified. It holds those that converged.
    """
    core = core_of(system)
    one_of("method", method, ("auto", "hill", "monodromy"))
    if engine is not None:
        one_of("engine", engine, ("petsc", "scipy"))
    request = SearchRequest(tol=tol, harmonics=checked_harmonics(harmonics), measure=dominance)
    found = floquet_blocks(core, request.tol, request.harmonics, method=method)
    collection = found.collection
    if not found.complete:
        passing = [block for block in found.blocks if block.residual <= request.tol]
        collection = ModeCollection.of(core, request.tol, passing)
    modes = assemble_modes(
        collection,
        order="dominance" if len(core.ports) == 2 else "real",
        measure=request.measure,
        keep_unseen=True,
        complete=found.complete,
        evidence=found.evidence,
        route="dense",
    )
    if not found.complete:
        advice = "Try dominant_modes or rightmost_modes, which need only the modes you ask for"
        if request.harmonics is not None and not core.time_invariant:
            advice = f'Raise N = {request.harmonics}, or use harmonics="auto"'
        elif method != "auto":
            advice = 'Try method="auto"'
        raise ConvergenceError(f"{found.evidence} {advice}", modes)
    warn_of_shortfall(core, modes, request.tol, request.harmonics)
    return modes

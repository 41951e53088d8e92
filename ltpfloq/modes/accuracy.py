"""Telling the user when modes are less accurate than was asked, and why."""

from ltpfloq.errors import warn
from ltpfloq.modes.residual import SENSITIVITY, mode_rate
from ltpfloq.modes.result import Modes
from ltpfloq.system.periodic import PeriodicSystem


def warn_of_shortfall(
    system: PeriodicSystem, modes: Modes, tol: float, harmonics: int | None
) -> None:
    """Issue at most one warning, with the accuracy that was reached. Collective."""
    failing = modes.residuals > tol
    if failing.any():
        if harmonics is not None and any(block.outside > tol for block in modes._blocks):
            cause = f'N = {harmonics} harmonics are too few; raise it, or use harmonics="auto"'
        elif system.rough and all(block.pieces is None for block in modes._blocks):
            cause = f"A or E is not smooth, so harmonics up to N = {modes.harmonics} leave a rest"
        elif system.rough and any(block.basis is not None for block in modes._blocks):
            cause = "A or E is not smooth, and its jumps excite every scale of the mesh"
        elif any(block.outside > max(tol, block.residual / 2) for block in modes._blocks):
            cause = (
                f"N = {modes.harmonics} harmonics do not resolve them, as happens to a mode whose "
                "size varies by many decades over the period"
            )
        else:
            cause = (
                "rounding limits them, as it does a mode that is ill-conditioned or whose size "
                "varies by many decades over the period"
            )
        warn(
            f"{failing.sum()} of {len(modes)} modes miss tol = {tol:g}: {cause}. Their residuals "
            f"reach {modes.residuals.max():.1e}, and their exponents are accurate to about "
            f"{modes.errors[failing].max():.1e}"
        )
    elif any(
        block.model_error
        and block.model_error > SENSITIVITY * tol * (mode_rate(system, block.R) + system.omega)
        for block in modes._blocks
    ):
        warn(
            "the samples or the noise of A or E limit the accuracy of the exponents to about "
            f"{modes.errors.max():.1e}, whatever tol = {tol:g} asks; give more samples if you can"
        )

"""Modes as a table or as JSON."""

import textwrap
from typing import Any

import numpy as np

from ltpfloq.cli.console import aligned, counted
from ltpfloq.cli.spelling import in_terms_of_options
from ltpfloq.modes.result import Modes
from ltpfloq.modes.storage import distribution
from ltpfloq.system.arrays import Array

WIDTH = 90  # about that of the table


def frequencies_in_hz(modes: Modes) -> Array:
    return np.asarray(abs(modes.exponents.imag) / (2 * np.pi))


def damping_ratios(modes: Modes) -> Array:
    """-Re λ / |λ|, or NaN for an exponent that cannot be told from zero."""
    sizes = abs(modes.exponents)
    return np.asarray(-modes.exponents.real / np.where(sizes > modes.errors, sizes, np.nan))


def mode_table(modes: Modes) -> str:
    """One line a mode. With no period there are no multipliers, and with no ports no dominance."""
    if not len(modes):
        return "No mode was found."
    columns = [
        ("", np.arange(len(modes)) + 1, "d"),
        ("Re exponent", modes.exponents.real, ".9g"),
        ("Im exponent", modes.exponents.imag, ".9g"),
        ("+/-", modes.errors, ".0e"),
        ("Hz", frequencies_in_hz(modes), ".5g"),
        ("damping", damping_ratios(modes), ".4g"),
        ("|multiplier|", abs(modes.multipliers) * (1 if modes.omega else np.nan), ".6g"),
        ("dominance", modes.dominance, ".5e"),
        ("residual", modes.residuals, ".0e"),
    ]
    cells = [
        [title, *("-" if np.isnan(x) else format(x + 0, style) for x in numbers)]
        for title, numbers, style in columns
        if not (title in ("|multiplier|", "dominance") and np.isnan(numbers).all())
    ]
    return aligned(list(zip(*cells, strict=True)))


def band_of(modes: Modes) -> str:
    """The words that limit a claim to the frequencies that were searched, if not all were."""
    top = modes.max_frequency
    return f" up to {top:.5g} rad/s ({top / (2 * np.pi):.5g} Hz)" if top < np.inf else ""


def search_summary(modes: Modes) -> str:
    work = [counted(len(modes), "mode")]
    if modes.omega:
        work.append(f"harmonics up to {modes.harmonics}")
    if modes.solves:
        work += [counted(modes.iterations, "iteration"), counted(modes.solves, "solve")]
    if modes.route:
        work.append(f"by the {modes.route} route")
    status = f"Complete{band_of(modes)}" if modes.complete else "May be incomplete"
    evidence = f": {in_terms_of_options(modes.evidence)}" if modes.evidence else "."
    return f"{', '.join(work)}.\n{textwrap.fill(status + evidence, WIDTH)}"


def mode_record(modes: Modes) -> dict[str, Any]:
    return {
        "n": distribution(modes)[0].n,
        "omega": modes.omega or None,
        "exponents": modes.exponents,
        "errors": modes.errors,
        "multipliers": modes.multipliers if modes.omega else None,
        "frequencies_hz": frequencies_in_hz(modes),
        "damping_ratios": damping_ratios(modes),
        "dominance": modes.dominance,
        "residuals": modes.residuals,
        "harmonics": modes.harmonics,
        "iterations": modes.iterations,
        "solves": modes.solves,
        "complete": modes.complete,
        "max_frequency": modes.max_frequency,
        "route": modes.route or None,
        "evidence": modes.evidence,
    }

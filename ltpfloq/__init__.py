"""Dominant Floquet modes and reduced models of large, sparse, linear time-periodic systems."""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AccuracyWarning": "errors",
    "ConvergenceError": "errors",
    "InputError": "errors",
    "LTPError": "errors",
    "LTPSystem": "system.ltp_system",
    "samples": "system.samples",
    "check_solver": "engines.checking",
    "Modes": "modes.result",
    "all_modes": "modes.all_modes",
    "dominant_modes": "modes.dominant",
    "rightmost_modes": "modes.rightmost",
    "sweep": "modes.sweep",
    "h2_norm": "analysis.norms",
    "hinf_norm": "analysis.norms",
    "ReducedModel": "reduction.reduced_model",
    "diagnose": "reduction.diagnosis",
    "reduce": "reduction.reduce",
    "load": "io.load",
    "load_system": "io.load_system",
    "read_signal": "io.signals",
    "write_paraview": "io.paraview",
}

__all__ = [*_HOMES, "models", "plots"]  # noqa: F822, PLE0604


def __getattr__(name: str) -> Any:
    if name in ("models", "plots"):
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

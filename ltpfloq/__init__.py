"""Dominant Floquet modes and reduced models of large, sparse, linear time-periodic systems."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# These names are the whole public interface. Every other module of the package is internal.
__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Diagnosis",
    "InputError",
    "LTPError",
    "LTPSystem",
    "Modes",
    "ReducedModel",
    "Signal",
    "Sweep",
    "all_modes",
    "check_solver",
    "diagnose",
    "dominant_modes",
    "h2_norm",
    "hinf_norm",
    "load",
    "load_system",
    "models",
    "piecewise",
    "plots",
    "read_signal",
    "reduce",
    "rightmost_modes",
    "samples",
    "sweep",
    "write_paraview",
]

if TYPE_CHECKING:
    from ltpfloq import models, plots
    from ltpfloq.analysis.norms import h2_norm, hinf_norm
    from ltpfloq.engines.checking import check_solver
    from ltpfloq.errors import AccuracyWarning, ConvergenceError, InputError, LTPError
    from ltpfloq.io.load import load
    from ltpfloq.io.load_system import load_system
    from ltpfloq.io.paraview import write_paraview
    from ltpfloq.io.signals import Signal, read_signal
    from ltpfloq.modes.all_modes import all_modes
    from ltpfloq.modes.dominant import dominant_modes
    from ltpfloq.modes.result import Modes
    from ltpfloq.modes.rightmost import rightmost_modes
    from ltpfloq.modes.sweep import Sweep, sweep
    from ltpfloq.reduction.diagnosis import Diagnosis, diagnose
    from ltpfloq.reduction.reduce import reduce
    from ltpfloq.reduction.reduced_model import ReducedModel
    from ltpfloq.system.ltp_system import LTPSystem
    from ltpfloq.system.pieces import piecewise
    from ltpfloq.system.samples import samples
else:
    # Each name is imported when it is first used: every rank of a job pays for every import.
    _HOMES = {
        "analysis.norms": ["h2_norm", "hinf_norm"],
        "engines.checking": ["check_solver"],
        "errors": ["AccuracyWarning", "ConvergenceError", "InputError", "LTPError"],
        "io.load": ["load"],
        "io.load_system": ["load_system"],
        "io.paraview": ["write_paraview"],
        "io.signals": ["Signal", "read_signal"],
        "modes.all_modes": ["all_modes"],
        "modes.dominant": ["dominant_modes"],
        "modes.result": ["Modes"],
        "modes.rightmost": ["rightmost_modes"],
        "modes.sweep": ["Sweep", "sweep"],
        "reduction.diagnosis": ["Diagnosis", "diagnose"],
        "reduction.reduce": ["reduce"],
        "reduction.reduced_model": ["ReducedModel"],
        "system.ltp_system": ["LTPSystem"],
        "system.pieces": ["piecewise"],
        "system.samples": ["samples"],
    }

    def __getattr__(name):
        if name in ("models", "plots"):
            return import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return [*__all__, "__version__"]

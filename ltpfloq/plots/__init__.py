"""Pictures of modes, responses and errors. Each returns its matplotlib figure."""

from ltpfloq.plots.accuracy import diagnosis, error_against_order
from ltpfloq.plots.frequency import bode
from ltpfloq.plots.spectrum import convergence, exponents, multipliers
from ltpfloq.plots.transient import time_response

__all__ = [
    "bode",
    "convergence",
    "diagnosis",
    "error_against_order",
    "exponents",
    "multipliers",
    "time_response",
]

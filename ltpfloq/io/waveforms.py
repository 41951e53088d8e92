"""The waveforms that a file can name, as functions of the phase omega t."""

import math
from collections.abc import Sequence

import numpy as np

from ltpfloq.io.description import Waveform

NAMES = ("cos", "sin", "square", "triangle", "sawtooth")


def named_waveform(name: str, harmonic: int = 1, phase: float = 0.0, duty: float = 0.5) -> Waveform:
    """A wave between -1 and 1, of the angle ``harmonic * omega * t + phase``."""

    def waveform(angle: float) -> float:
        angle = harmonic * angle + phase
        turn = angle / (2 * math.pi) % 1.0
        if name == "square":
            return 1.0 if turn < duty else -1.0
        if name == "triangle":
            return abs(4 * turn - 2) - 1
        if name == "sawtooth":
            return 2 * turn - 1
        return math.cos(angle) if name == "cos" else math.sin(angle)

    return waveform


def sampled_waveform(values: Sequence[float]) -> Waveform:
    """The trigonometric polynomial through values spread evenly over the period."""
    coefficients = np.fft.rfft(values) / len(values)
    coefficients[1 : (len(values) + 1) // 2] *= 2
    orders = np.arange(len(coefficients))
    return lambda angle: float((coefficients @ np.exp(1j * orders * angle)).real)

"""The systems that are timed, by name, and their right answers."""

import json
from pathlib import Path

import numpy as np

import ltpfloq as lf
import reference_systems as ref
from benchmarks import DATA
from model_judge import judged, stored_stirred

TRUTH = Path(__file__).with_name("truth.json")
COUNT = 10
ACCURACY = 1e-6


class Problem:
    """A built-in model such as "stirred:100" or "stirred:100:5", or a public one such as "heat"."""

    def __init__(self, name):
        self.name = name
        self.model, *arguments = name.split(":")
        self.arguments = [int(argument) for argument in arguments]
        self.public = not arguments

    def plain(self):
        """Whole SciPy matrices, for the peers."""
        if self.public:
            return ref.public_matrices(DATA, self.model)
        return getattr(ref, f"{self.model}_matrices")(*self.arguments)

    def system(self):
        """The LTPSystem; a built-in model is assembled rank by rank."""
        if self.public:
            return self.plain().system()
        return getattr(lf.models, self.model)(*self.arguments)

    def judge(self):
        """What measures a reduced model against the full system."""
        if self.model == "stirred":
            return stored_stirred(*self.arguments)()
        return judged(self.name.replace(":", ""), DATA)

    def truth(self, job):
        """The ten "dominant" or "rightmost" exponents, and omega."""
        if self.model == "paper":
            return ref.paper_exponents(*self.arguments)[:COUNT], 1.0
        if self.name in ref.REFERENCES:
            return ref.REFERENCES[self.name].exponents[:COUNT], 0.0
        stored = json.loads(TRUTH.read_text())[self.name]
        return np.array([complex(z) for z in stored[job]])[:COUNT], stored["omega"]

    def error(self, found, job):
        """The worst relative error of an answer to a job.

        "ranked": it begins with the dominant ten, centred and in order. "dominant" and "rightmost"
        are easier: those ten, or their conjugates, are somewhere in it, modulo i omega.
        """
        expected, omega = self.truth("rightmost" if job == "rightmost" else "dominant")
        found = np.asarray(found, complex)
        if job == "ranked":
            if len(found) < len(expected):
                return np.inf
            found, expected = (z.real + 1j * abs(z.imag) for z in (found, expected))
            return float(np.max(abs(found[: len(expected)] - expected) / abs(expected)))
        return float(ref.exponent_errors(np.append(found, found.conj()), expected, omega).max())

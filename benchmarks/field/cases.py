"""The problems of the field suite: their jobs, their scripts' settings, and their truth."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from benchmarks.field import circuits, flows, structures, truth, unseen
from benchmarks.field.cache import cached
from benchmarks.field.problem import Array, Problem

Ladder = list[dict[str, Any]]

USUAL = ("rightmost", "dominant", "reduce", "simulate", "phv")
SMALL = (*USUAL, "all")
JOBS = (*SMALL, "sweep", "command")
LOADS = np.linspace(0.05, 2, 40)  # of a sweep, as multiples of the problem's own
RESPONSE_ACCURACY, MODEL_ERROR = 1e-4, 1e-3
YARDSTICK = "solid"  # the small problems' times are measured in those of this one's script


def stepped(*steps: int, **settings: Any) -> Ladder:
    return [{"steps": count, **settings} for count in steps]


def integrated(method: str, **settings: Any) -> Ladder:
    return [{"method": method, "rtol": 10.0**-digits, **settings} for digits in range(4, 10)]


THIRTY_MODES = stepped(200, modes=30)
THIRTY_MODES_IN_TIME = integrated("LSODA", modes=30)[:3]


@dataclass(frozen=True)
class Case:
    """A script climbs its ladder, cheapest rung first, until it is as accurate as we must be."""

    title: str
    build: Callable[[], Problem]
    stability_script: Ladder
    simulation_script: Ladder
    jobs: tuple[str, ...] = USUAL
    marks: str = "small"  # or "large" or "huge"; see marks.py
    estimate_marked: bool = False  # whether a model's error estimate has a mark
    accuracy: float = 1e-6  # of exponents
    response_accuracy: float = RESPONSE_ACCURACY
    rightmost: int = 6  # how many of the rightmost exponents the truth is sure of
    dominant: int = 10  # and of the dominant ones
    ranked_decay: float = np.inf  # in a period; rounding hides the dominance of faster modes
    steps: int = 400  # of the truth, in a period
    harmonics: int = 8  # of the PHV, in a model's error
    phv_harmonics: int = 3  # that the job "phv" asks for
    basis: dict[str, int] = field(default_factory=dict)  # of the truth, for `truth.small_form`
    truth_of: str | None = None  # another case that stands in, if this one is too large
    ranks: int = 1
    limit: float = 60.0
    by_default: bool = True


def _column(title: str, ratio: float) -> Case:
    build = partial(structures.column, ratio)
    stability, simulation = stepped(16, 32, 64, 128, modes=4), integrated("LSODA", modes=8)
    return Case(title, build, stability, simulation, estimate_marked=True)


def _solid(title: str, cells: tuple[int, int, int], **options: Any) -> Case:
    options.setdefault("jobs", (*USUAL, "sweep", "command"))
    build = partial(structures.solid, cells)
    return Case(title, build, THIRTY_MODES, THIRTY_MODES_IN_TIME, **options)


def _rotor(title: str, speed: float, kind: str) -> Case:
    """The fifth rightmost exponent may be one of the mesh's top modes, at 1.4e6 rad/s."""
    stability = stepped(50, 100, 200, 400, modes=6, corrected=4, stiff=True)
    build = partial(structures.rotor, speed, kind)
    return Case(title, build, stability, integrated("Radau", modes=6, corrected=4), rightmost=4)


def _circuit(title: str, build: Callable[[], Problem], jobs: tuple[str, ...]) -> Case:
    return Case(title, build, stepped(5, 10, 20, sweeps=4), stepped(20), jobs, harmonics=64)


CASES = {
    "column": _column("column of 400 unknowns, in the tongue", 1.0),
    "column-stable": _column("column of 400 unknowns, outside the tongue", 1.3),
    "solid": _solid("solid of 4,752 unknowns", (24, 5, 1)),
    "solid-45000": _solid(
        "solid of 45,000 unknowns", structures.FINE_CELLS, marks="large", limit=120.0
    ),
    "rotor": _rotor("asymmetric rotor", 170.0, "asymmetric"),
    "cracked-rotor": _rotor("cracked rotor", 300.0, "crack"),
    "hammond": Case(
        "Hammond's rotor, with a failed damper",
        structures.hammond,
        stepped(16, 32, 64, 128),
        integrated("DOP853"),
        SMALL,
        steps=200,
    ),
    "buck": _circuit("buck converter of 502 states", circuits.buck, USUAL),
    "bridge": _circuit("bridge of 13 states", circuits.bridge, SMALL),
    # Its modes grow by nine decades within the period, so rounding costs that many digits.
    "stokes": Case(
        "Stokes layer",
        flows.stokes,
        stepped(250, 500, 1000, 2000, stiff=True, sweeps=8),
        stepped(120, 240, 480, 960),
        SMALL,
        accuracy=1e-5,
        response_accuracy=1e-3,
        dominant=6,
        steps=1600,
        harmonics=300,
        phv_harmonics=300,  # the lowest are 1e-8 of the largest, below the truth's own error
    ),
    "pulsatile": Case(
        "pulsatile channel flow",
        flows.pulsatile,
        stepped(50, 100, 200, 400, stiff=True),
        stepped(40, 80, 160, 320),
        SMALL,
        steps=800,
        harmonics=60,
    ),
    "faraday": Case(
        "Faraday waves",
        flows.faraday,
        stepped(25, 50, 100, 200, 400, stiff=True),
        integrated("LSODA"),
        SMALL,
    ),
    "solid-300000": _solid(
        "solid of 306,936 unknowns, on two ranks",
        structures.HUGE_CELLS,
        jobs=("rightmost",),
        marks="huge",
        accuracy=2e-3,
        rightmost=1,
        truth_of="solid-45000",
        ranks=2,
        limit=1800.0,
        by_default=False,
    ),
}
CASES |= {
    f"unseen-{build.__name__}": Case(
        f"the {build.__name__} structure that is kept out of tuning",
        build,
        THIRTY_MODES,
        THIRTY_MODES_IN_TIME,
        marks="large",
        ranked_decay=100.0,
        steps=800,
        limit=120.0,
        by_default=False,
    )
    for build in (unseen.first, unseen.second)
}
# To check the suite itself.
CASES["solid-tiny"] = _solid(
    "solid of 216 unknowns",
    (4, 1, 1),
    jobs=("rightmost", "dominant", "sweep", "command"),
    steps=200,
    basis={"modes": 16, "corrected": 6},
    by_default=False,
)
CASES["solid-tiny-two-ranks"] = replace(
    CASES["solid-300000"],
    title="solid of 216 unknowns, on two ranks",
    build=CASES["solid-tiny"].build,
    truth_of="solid-tiny",
    limit=60.0,
)
QUICK = ("hammond", "solid-tiny")


def _sources(case: Case) -> list[str]:
    builder = getattr(case.build, "func", case.build).__module__.rpartition(".")[2]
    return [builder, "structures", "problem", "bases", "product", "truth"]


def _key(name: str) -> str:
    case = CASES[name]
    settings = [*getattr(case.build, "args", ()), case.steps, case.harmonics, *case.basis.values()]
    return "-".join([name, *("".join(filter(str.isalnum, str(value))) for value in settings)])


def truth_of(name: str) -> dict[str, Array]:
    """See `truth.answers`. The first call for a case takes up to a minute."""
    name = CASES[name].truth_of or name
    case = CASES[name]

    def write(path: Path) -> None:
        problem = case.build()
        found = truth.answers(truth.small_form(problem, **case.basis), case.steps, case.harmonics)
        if "sweep" in case.jobs:
            found["sweep"] = truth.leading_exponents(problem, LOADS)
        np.savez(path, **found)

    with np.load(cached(f"{_key(name)}.npz", _sources(case), write)) as file:
        found = dict(file)
    decay = -found["exponents"].real * 2 * np.pi / found["omega"]
    found["dominance"][decay > case.ranked_decay] = 0
    return found


def file_of(name: str) -> Path:
    """A solid as a MATLAB file, for the command line."""

    def write(path: Path) -> None:
        solid = CASES[name].build()
        variables = {"M": solid.M[0], "damping": solid.damping[0], "omega": solid.omega}
        variables |= {"K0": solid.K[0], "Kc1": solid.K[1][0], "B": solid.B, "C": solid.C}
        scipy.io.savemat(path, variables)

    return cached(f"{_key(name)}.mat", ["structures"], write)

"""What is timed, with which settings and time limits, and against which targets.

Each entry has a ladder of settings, cheapest first, and counts at the first rung whose answer is
right. The peers' ladders come from `python -m benchmarks.tune` on smaller meshes.
"""

from dataclasses import dataclass, field, replace

OURS = "ltpfloq"
ARNOLDI = "period-map Arnoldi"
SLEPC = "SLEPc shift-and-invert"
PYMOR = "pyMOR samdp"
DEFAULT, RIGHTMOST = f"{OURS}, default tol", f"{OURS}, rightmost_modes"
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


@dataclass
class Entry:
    """One contender on one problem."""

    label: str
    function: str  # in peers.py or contenders.py
    problem: str
    job: str  # how its answer is checked: see Problem.error, or "residual", "output", "model"
    ladder: list = field(default_factory=lambda: [{}])
    seconds: tuple = (60, 60)  # the least and the greatest time limit
    factor: float = 0  # between those, the limit is this multiple of the case's first time
    trial: str | None = None  # a smaller problem on which to climb the ladder first
    ranks: int = 1
    accuracy: float = 1e-6
    needs: str | None = None  # a module
    repeats: float = 1  # a factor on the time that is spent on repeating the call


@dataclass
class Target:
    """The least `measure` among `above`, divided by the least among `below`, against a bound."""

    text: str
    above: list
    below: list
    bound: float
    at_least: bool = True
    measure: str = "seconds"


@dataclass
class Case:
    title: str
    entries: list
    targets: list


def _ours(problem, trial, label=OURS, seconds=90, ranks=1, **settings):
    ladder = [settings | {"tol": tol} for tol in TOLERANCES[0 if trial else 3 :]]
    needs = "petsc4py" if ranks > 1 or "solver" in settings else None
    limits = (seconds, seconds)
    return Entry(
        label, "dominant_modes", problem, "ranked", ladder, limits, 0, trial, ranks, needs=needs
    )


def _all_of_ours(problem, trial):
    """The default method at the loosest tolerance, at the default one, and plain SADPA."""
    entries = [
        _ours(problem, trial),
        Entry(DEFAULT, "dominant_modes", problem, "ranked", seconds=(20, 90), factor=3),
        _ours(problem, problem, f"{OURS}, sadpa", 20, method="sadpa"),
    ]
    return entries if trial else entries[:1]


def _rightmost(problem):
    """The easier job, which the peers get."""
    ladder = [{"tol": tol} for tol in TOLERANCES]
    return Entry(RIGHTMOST, "rightmost_modes", problem, "rightmost", ladder)


def _arnoldi(problem, factor, integrator, steps, tolerances=(1e-2, 1e-3), ncv=22):
    ladder = [
        {"integrator": integrator, "steps": count, "tol": tol, "ncv": ncv}
        for count, tol in zip(steps, tolerances, strict=True)
    ]
    return Entry(ARNOLDI, "period_map_arnoldi", problem, "rightmost", ladder, (60, 120), factor)


def _slepc(problem, factor, harmonics, shift, nev=10):
    ladder = [
        {"harmonics": harmonics + extra, "shift": shift, "nev": nev, "tol": tol}
        for extra, tol in ((0, 1e-2), (1, 1e-4))
    ]
    return Entry(
        SLEPC,
        "slepc_shift_invert",
        problem,
        "rightmost",
        ladder,
        (30, 60),
        factor,
        needs="slepc4py",
    )


def _pymor(problem, ladder):
    return Entry(PYMOR, "pymor_samdp", problem, "dominant", ladder, (40, 90), 2.4, needs="pymor")


def _beats_both(bound, label=OURS):
    text = "speed against the faster of SLEPc and Arnoldi" + label.removeprefix(OURS)
    return Target(text, [ARNOLDI, SLEPC], [label], bound)


def paper(quick):
    problem = "paper:100" if quick else "paper:1000"
    hill = [{"harmonics": 1, "real": True}]
    radau = [{"integrator": "radau", "steps": steps} for steps in (18, 24)]
    lift = [{"harmonics": 1, "wanted": 10, "shift": -0.1, "tol": t} for t in (1e-2, 1e-3, 1e-4)]
    entries = [
        *_all_of_ours(problem, None if quick else problem),
        Entry("dense Hill", "dense_hill", problem, "dominant", hill, (60, 120), 120),
        Entry("dense monodromy", "dense_monodromy", problem, "dominant", radau),
        _pymor(problem, lift),
    ]
    if quick:
        entries.append(_ours(problem, None, f"{OURS}, sadpa", method="sadpa"))
    targets = [
        Target("speed against the dense Hill matrix", ["dense Hill"], [OURS], 100),
        Target("speed against pyMOR on the lift", [PYMOR], [OURS], 1),
    ]
    return Case(problem, entries, targets)


def rail(quick):
    problem = "rail_371" if quick else "rail_20209"
    rungs = ((10, 1e-7), (15, 3e-8), (20, 1e-8))
    ladder = [{"wanted": wanted, "shift": 0.0, "tol": tol} for wanted, tol in rungs]
    entries = [*_all_of_ours(problem, None if quick else "rail_5177"), _pymor(problem, ladder)]
    return Case(problem, entries, [Target("speed against pyMOR", [PYMOR], [OURS], 2)])


def stirred(quick):
    problem = "stirred:24" if quick else "stirred:200"
    entries = [
        *_all_of_ours(problem, None if quick else "stirred:76"),
        _arnoldi(problem, 33, "bdf6", (96, 112)),
        _slepc(problem, 12, 5, "-1.5"),
    ]
    return Case(problem, entries, [_beats_both(30), _beats_both(10, DEFAULT)][: 2 - quick])


def membrane(quick):
    problem, steps = ("membrane:16", 24) if quick else ("membrane:100", 104)
    entries = [
        *_all_of_ours(problem, None if quick else "membrane:30"),
        _arnoldi(problem, 3.6, "dop853", (steps, steps + 8), (1e-3, 1e-4), ncv=60),
        _slepc(problem, 3.6, 3, "7.4j", nev=30),
    ]
    if not quick:
        entries.append(_rightmost(problem))
    return Case(problem, entries, [_beats_both(3), _beats_both(3, RIGHTMOST)][: 2 - quick])


def strongly_stirred(quick):
    problem = "stirred:24:2" if quick else "stirred:100:5"
    entries = [
        *_all_of_ours(problem, None if quick else problem),
        _arnoldi(problem, 3.6, "bdf6", (192, 256)),
    ]
    if not quick:
        entries += [_slepc(problem, 3.6, 13, "-2"), _rightmost(problem)]
    return Case(problem, entries, [_beats_both(3), _beats_both(3, RIGHTMOST)][: 2 - quick])


def scaling(quick):
    small, large = ("stirred:24", "stirred:76") if quick else ("stirred:150", "stirred:474")
    trial = None if quick else "stirred:76"
    entries = [_ours(name, trial, f"{OURS}, {name}", 150) for name in (small, large)]
    below, above = ([entry.label] for entry in entries)
    targets = [
        Target("time for ten times the states", above, below, 15, False),
        Target("memory for ten times the states", above, below, 12, False, "megabytes"),
    ]
    return Case(f"{large} against {small}", entries, targets)


def million(quick):
    problem = "stirred:24" if quick else "stirred:1000"
    options = {"problem": problem, "job": "residual", "seconds": (30, 150), "factor": 1}
    floors = [
        Entry("floor, SuperLU", "superlu_floor", **options),
        Entry("floor, MUMPS", "mumps_floor", ranks=2, needs="petsc4py", **options),
    ]
    labels = [floor.label for floor in floors]
    targets = [
        Target("time against one LU and 500 solves", [OURS], labels, 5, False),
        Target("megabytes on both ranks", [OURS], [], 16000, False, "megabytes"),
    ]
    ours = _ours(problem, None if quick else "stirred:150", seconds=420, ranks=2)
    return Case(f"{problem} on two ranks", [ours, *floors], targets)


def cube(quick):
    names = [f"stirred3d:{m}" for m in ((8, 12) if quick else (20, 30, 42, 60))]
    trial, ranks = (None, 1) if quick else (names[0], 2)
    entries = [_ours(name, trial, f"{OURS}, {name}", 200, ranks, solver="gamg") for name in names]
    above, below = [entries[-1].label], [entries[-2].label]
    text = "multigrid cycles on the finest mesh against the one before"
    return Case(
        "stirred3d with multigrid", entries, [Target(text, above, below, 1.25, False, "cycles")]
    )


def two_ranks(quick):
    entries, targets = [], []
    for problem in ["stirred:24"] if quick else ["stirred:320", "stirred:474"]:
        trial = None if quick else "stirred:76"
        pair = [_ours(problem, trial, f"{OURS}, {problem}, {n} rank(s)", ranks=n) for n in (1, 2)]
        entries += [replace(entry, repeats=6) for entry in pair]  # noise would swamp the ratio
        above, below = ([entry.label] for entry in pair)
        targets.append(Target(f"speed on {problem}", above, below, 1.6))
    return Case("two ranks against one", entries, targets)


def simulation(quick):
    problem = "stirred:8" if quick else "stirred:200"
    options = {"function": "simulation", "problem": problem, "job": "output", "accuracy": 1e-4}
    full = [{"tol": tol} for tol in (1e-3, 1e-4, 1e-5, 1e-6)]
    entries = [
        Entry("reduced model", ladder=[{"order": 10}, {"order": 16}], **options),
        Entry("full system", ladder=full, seconds=(20, 120), factor=1200, **options),
    ]
    target = Target("speed of the reduced model", ["full system"], ["reduced model"], 1000)
    return Case(f"{problem}, 100 periods, outputs to 1e-4", entries, [target])


def reduce_stirred(quick):
    problem = "stirred:16" if quick else "stirred:200"
    entries = [
        Entry(f"{OURS}, reduce", "reduced_model", problem, "model", [{"error": 1e-6}]),
        Entry(f"{OURS}, ten modes", "dominant_modes", problem, "ranked"),
    ]
    above, below = ([entry.label] for entry in entries)
    target = Target("time against the ten dominant modes", above, below, 3, False)
    return Case(f"{problem} reduced to 1e-6", entries, [target])


def reduce_rail(quick):
    problem, order = ("rail_371", 35) if quick else ("rail_20209", 46)
    ladder = [
        {"order": order, "adi_tol": tol, "shifts": "wachspress_shifts"}
        for tol in (1e-5, 1e-6, 1e-8)
    ]
    options = {"problem": problem, "job": "model", "accuracy": 1e-4}
    entries = [
        Entry(OURS, "reduced_model", ladder=[{"error": 1e-4}], **options),
        Entry("pyMOR balanced", "pymor_balanced", ladder=ladder, needs="pymor", **options),
    ]
    target = Target("speed against pyMOR", ["pyMOR balanced"], [OURS], 1)
    return Case(f"{problem} reduced to 1e-4", entries, [target])


CASES = {
    case.__name__: case
    for case in (
        paper,
        rail,
        stirred,
        membrane,
        strongly_stirred,
        scaling,
        cube,
        two_ranks,
        simulation,
        reduce_stirred,
        reduce_rail,
        million,
    )
}

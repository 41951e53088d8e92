"""Count wrong answers on systems whose modes are known: python -m benchmarks.accuracy."""

import argparse
import json
import signal
import sys
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import ltpfloq as lf
from benchmarks import ROOT, peers, report, scoring, trials
from ltpfloq.archive import write_atomically

CONTENDERS = ("dominant_modes", "sadpa", "rightmost_modes", "all_modes", "pymor")
PYMOR = CONTENDERS[-1]
RIGHTMOST = 4
# The most states for which `all_modes` is tried, if the system is periodic and if it is not.
DENSE_STATES = (12, 200)
# The rounding in the matrices of a manufactured system moves its exponents by this share.
ROUNDING = 1e-10


class OverTime(BaseException):
    """Not an Exception, so that no fallback in a contender can swallow it."""


def _over_time(*_):
    raise OverTime


def _answer(trial, contender):
    """The exponents, and the Modes if there are any."""
    if contender == PYMOR:
        return peers.samdp_call(trial.plain, trial.count, 1e-10)()[0], None
    if contender == "rightmost_modes":
        modes = lf.rightmost_modes(trial.build(), RIGHTMOST)
    elif contender == "all_modes":
        modes = lf.all_modes(trial.build())
    else:
        method = "sadpa" if contender == "sadpa" else "auto"
        modes = lf.dominant_modes(trial.build(), trial.count, method=method)
    return modes.exponents, modes


def _attempt(trial, contender, limit):
    signal.signal(signal.SIGPROF, _over_time)
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            signal.setitimer(signal.ITIMER_PROF, limit, 0.5)  # again, if a callback swallows it
            found, modes = _answer(trial, contender)
        except OverTime:
            return {"outcome": "over time", "cpu": limit}
        except Exception as error:
            outcome = "refused" if isinstance(error, lf.LTPError) else "crashed"
            return {"outcome": outcome, "message": repr(error)[:300]}
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    record = {"outcome": "answered", "cpu": round(time.process_time() - start, 2)}
    job = {
        "rightmost_modes": (trial.rightmost, RIGHTMOST),
        "all_modes": (trial.truth, len(trial.truth.exponents)),
    }.get(contender, (trial.truth, trial.count))
    faults, errors = scoring.score(found, *job, **trial.comparison)
    said = [str(w.message)[:300] for w in caught if w.category is lf.AccuracyWarning]
    record |= faults | {"warned": bool(said), "message": " ".join(said), "understated": 0}
    if modes is not None and trial.exact:
        record["understated"] = int(np.sum(errors > modes.errors + ROUNDING * abs(found)))
    return record


def takes_part(contender, name, trial):
    """Whether the contender gets this system. The dearer ones get a share, to bound the run."""
    states = len(trial.truth.exponents)
    turn = int(name) % 4 if name.isdigit() else None
    return {
        "dominant_modes": True,
        "sadpa": trial.every_mode
        and (trial.plain is not None or turn in (1, None) or states > 300),
        "rightmost_modes": trial.every_mode and turn in (0, 2, None),
        "all_modes": trial.every_mode and states <= DENSE_STATES[trial.plain is not None],
        PYMOR: trial.plain is not None and find_spec("pymor") is not None,
    }[contender]


def examine(name, contenders, limit):
    """The records of those of the contenders that take one system."""
    trial = trials.trial(name)
    common = {"name": name, "system": trial.description, "constant": trial.plain is not None}
    with threadpool_limits(1):
        records = [
            common | {"contender": contender} | _attempt(trial, contender, limit)
            for contender in contenders
            if takes_part(contender, name, trial)
        ]
    for record in filter(is_fault, records):
        print(json.dumps(record), file=sys.stderr, flush=True)
    return records


def is_fault(record):
    """Whether one of our own records is anything but a right answer with no warning."""
    keys = (*scoring.FAULTS, "understated", "warned")
    clean = record["outcome"] == "answered" and not any(record[key] for key in keys)
    return record["contender"] != PYMOR and not clean


def tally(records):
    answered = [record for record in records if record["outcome"] == "answered"]
    outcomes = [record["outcome"] for record in records]
    return {
        "systems": len(records),
        "false modes": sum(r["false"] for r in answered),
        "repeated families": sum(r["repeated"] for r in answered),
        "silent misses": sum(r["missed"] for r in answered if not r["warned"]),
        "misses with a warning": sum(r["missed"] for r in answered if r["warned"]),
        "out of order": sum(r["misordered"] for r in answered),
        "error estimates too small": sum(r["understated"] for r in answered),
        "answers with a warning": sum(r["warned"] for r in answered),
        "refusals": outcomes.count("refused"),
        "crashes": outcomes.count("crashed"),
        "over time": outcomes.count("over time"),
    }


def summary(records):
    ours, sadpa, rightmost, dense, pymor = (
        [record for record in records if record["contender"] == name] for name in CONTENDERS
    )
    shared = {record["name"] for record in pymor}
    columns = {
        "`dominant_modes`": tally(ours),
        '`method="sadpa"`': tally(sadpa),
        "`rightmost_modes`": tally(rightmost),
        "`all_modes`": tally(dense),
        "`dominant_modes`, time-invariant": tally([r for r in ours if r["name"] in shared]),
        "pyMOR `samdp`, the same": tally(pymor) | {"error estimates too small": "-"},
    }
    rows = [[key, *(column[key] for column in columns.values())] for key in tally([])]
    return report.table(["", *columns], rows)


def _options(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    add = parser.add_argument
    add("--random", type=int, default=200, help="manufactured systems (200)")
    add("--only", nargs="+", metavar="NAME", help="seeds, or names of models")
    add("--contender", action="append", choices=CONTENDERS)
    add("--limit", type=float, default=60, help="CPU seconds for each answer (60)")
    add("--resume", action="store_true", help="keep the output's records, and skip what they cover")
    add("--update", action="store_true", help="keep the output's records, and replace those rerun")
    add("--output", type=Path, default=ROOT / "build" / "accuracy.json")
    options = parser.parse_args(arguments)
    for name in options.only or ():
        if not name.isdigit() and name not in trials.names(0):
            parser.error(f"--only takes seeds or {', '.join(trials.names(0))}; found {name!r}")
    return options


def main(arguments=None):
    """Exit with 1 if ltpfloq crashed, or gave a false or repeated mode or a silent miss."""
    options, records = _options(arguments), {}
    if (options.resume or options.update) and options.output.exists():
        records = {(r["name"], r["contender"]): r for r in json.loads(options.output.read_text())}
    options.output.parent.mkdir(parents=True, exist_ok=True)
    for name in options.only or trials.names(options.random):
        contenders = options.contender or CONTENDERS
        if options.resume:
            contenders = [c for c in contenders if (name, c) not in records]
        records |= {(name, r["contender"]): r for r in examine(name, contenders, options.limit)}
        with write_atomically(options.output) as temporary:
            Path(temporary).write_text(json.dumps(list(records.values()), indent=1) + "\n")
    print(summary(list(records.values())), report.hardware(), sep="\n\n")
    ours = tally([record for record in records.values() if record["contender"] != PYMOR])
    return int(
        any(ours[k] for k in ("false modes", "repeated families", "silent misses", "crashes"))
    )


if __name__ == "__main__":
    sys.exit(main())

"""Count the work, the traffic and the memory of one search on 1, 2, 4 and 8 ranks.

    python -m benchmarks.ranks [--model stirred3d] [--size 36] [--ranks 1 2 4 8]

These are counts and not times, so they hold with more ranks than cores.
"""

import argparse
import json
import resource
import subprocess
import sys

COLUMNS = {
    "ranks": "ranks",
    "iterations": "iterations",
    "solves": "solves",
    "reductions": "reductions",
    "reduced": "reduced, MB",
    "messages": "messages",
    "sent": "sent, MB",
    "memory": "peak memory, MB",
}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def count(arguments):
    """Run the search on this launch's ranks. Traffic and memory are those of the busiest rank.

    PETSc's log does not count the reductions inside its Krylov iterations.
    """
    import ltpfloq as lf
    from ltpfloq.engines.selection import engine_facts

    if engine_facts().engine != "petsc":
        sys.exit(f"this needs the PETSc engine: {engine_facts().petsc.problem}")
    from petsc4py import PETSc

    search, model = lf.dominant_modes, getattr(lf.models, arguments.model)
    PETSc.Log.begin()
    event = PETSc.Log.Event("search")
    idle = peak_megabytes()
    system = model(arguments.size)
    team = system._core.team
    team.counts.clear()
    with event:
        modes = search(system, count=arguments.count, tol=arguments.tol, solver=arguments.solver)
    petsc, ours = event.getPerfInfo(), team.counts
    # PETSc books half of each message to its sender and half to its receiver.
    mine = {
        "reductions": ours["reductions"] + ours["broadcasts"] + petsc["numReductions"],
        "reduced": ours["reduced_bytes"] / 1e6,
        "messages": ours["messages"] + petsc["numMessages"] / 2,
        "sent": (ours["sent_bytes"] + petsc["messageLength"] / 2) / 1e6,
        "memory": peak_megabytes() - idle,
    }
    record = {name: float(team.max(float(value))) for name, value in mine.items()}
    record |= {"ranks": team.size, "iterations": modes.iterations, "solves": modes.solves}
    record |= {"n": system.n, "exponents": [[z.real, z.imag] for z in modes.exponents]}
    if team.rank == 0:
        print(json.dumps(record))


def launch(ranks, arguments):
    """The record of one run."""
    names = ("model", "size", "count", "tol", "solver")
    options = [f"--{name}={getattr(arguments, name)}" for name in names]
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "benchmarks.ranks", "--here"]
    run = subprocess.run(
        [*command, *options], stdout=subprocess.PIPE, text=True, check=True, timeout=arguments.limit
    )
    return json.loads(run.stdout.splitlines()[-1])


def disagreement(records):
    """The largest relative distance from an exponent of one run to those of the first."""
    first, *others = ([complex(*z) for z in record["exponents"]] for record in records)
    gaps = [min(abs(z - w) for w in first) / abs(z) for found in others for z in found]
    return max(gaps, default=0.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="stirred3d")
    parser.add_argument("--size", type=int, default=36)
    parser.add_argument("--count", type=int, default=5)
    parser.add_argument("--tol", type=float, default=1e-2)
    parser.add_argument("--solver", default="gamg")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 8])
    parser.add_argument("--limit", type=float, default=1800, help="seconds for each run")
    parser.add_argument("--here", action="store_true", help="count on this launch's own ranks")
    arguments = parser.parse_args()
    if arguments.here:
        count(arguments)
        return
    print("| " + " | ".join(COLUMNS.values()) + " |\n" + "|---" * len(COLUMNS) + "|")
    records = []
    for ranks in arguments.ranks:
        records.append(launch(ranks, arguments))
        print("| " + " | ".join(f"{records[-1][name]:,.0f}" for name in COLUMNS) + " |", flush=True)
    gap = disagreement(records)
    print(f"\nn = {records[0]['n']:,}; the exponents of the runs agree to {gap:.0e}.")
    if gap > 1e-6:
        sys.exit("the runs disagree, so their counts are not comparable")


if __name__ == "__main__":
    main()

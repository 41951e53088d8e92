"""Targets, tables and the plot, from the records of a run."""

import os
import platform
from importlib import metadata
from pathlib import Path

from benchmarks.cases import OURS

PACKAGES = ("numpy", "scipy", "pymor", "petsc4py", "dolfinx-solver-complex")


def hardware():
    """The machine and the library versions, in one line."""
    processor, description = platform.machine(), Path("/proc/cpuinfo")
    if description.exists():
        names = [line for line in description.read_text().splitlines() if "model name" in line]
        processor = names[0].split(":")[1].strip() if names else processor
    gigabytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = [f"Python {platform.python_version()}"]
    for package in PACKAGES:
        versions += [f"{package} {d.version}" for d in metadata.distributions(name=package)][:1]
    machine = f"{processor}, {os.cpu_count()} cores, {gigabytes:.0f} GB, one BLAS thread a rank"
    return f"{machine}; {', '.join(versions)}"


def _least(records, labels, measure):
    """Bounds on the least value among the entries that are right or ran out of time."""
    if not labels:
        return 1.0, 1.0
    bounds = []
    for record in (record for record in records if record["label"] in labels):
        if record["status"] == "right":
            bounds.append([(record | record["counts"])[measure]] * 2)
        elif record["status"] == "over" and measure == "seconds":
            bounds.append([record["limit"], float("inf")])
    return tuple(map(min, zip(*bounds, strict=True))) if bounds else None


def judge(target, records):
    """The measured figure, and "met", "missed" or "undecided"."""
    above, below = (_least(records, side, target.measure) for side in (target.above, target.below))
    figure, verdict = "no right answer to compare", "undecided"
    if above and below:
        low, high = above[0] / below[1], above[1] / below[0]
        figure = number(low) if low == high else f"over {number(low)}" if low else "unknown"
        if low == 0 and high < float("inf"):
            figure = f"under {number(high)}"
        if low >= target.bound or high <= target.bound:
            met = low >= target.bound if target.at_least else high <= target.bound
            verdict = "met" if met else "missed"
    bound = f"{'at least' if target.at_least else 'at most'} {target.bound:g}"
    return {"text": target.text, "target": bound, "measured": figure, "verdict": verdict}


def number(value):
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def outcome(record):
    """The time if it counts, or why it does not."""
    if record["status"] == "right":
        return number(record["seconds"])
    if record["status"] == "over":
        return f"over {number(record['limit'])}"
    if record["status"] == "incomplete":
        return f"other modes, with a warning (after {number(record['seconds'])})"
    if record["status"] == "wrong":
        return f"wrong answer (after {number(record['seconds'])})"
    return f"{record['status']}: {record['cause']}".replace("|", "/")


def _row(record):
    counts, done = record.get("counts", {}), "seconds" in record
    work = f"{counts['products']} products" if counts.get("products") else counts.get("solves", "")
    work = f"{work} ({counts['cycles']} cycles)" if counts.get("cycles") else work
    work = f"order {counts['order']}" if "order" in counts else work
    settings = ", ".join(f"{key}={value}" for key, value in record.get("settings", {}).items())
    return [
        record["label"] + (" (from an earlier run)" if record.get("reused") else ""),
        record["job"],
        record["ranks"],
        outcome(record),
        f"{record['megabytes']:.0f}" if done else "",
        f"{record['error']:.1e}" + (", warned" if record["warnings"] else "") if done else "",
        work,
        settings,
    ]


def markdown(results):
    """The targets, then every contender of every case."""
    targets = [
        [case["title"], *target.values()] for case in results.values() for target in case["targets"]
    ]
    parts = ["# Benchmark results", *sorted({case["hardware"] for case in results.values()})]
    parts.append(table(["work", "figure", "target", "measured", "verdict"], targets))
    header = ["contender", "job", "ranks", "seconds", "peak MB", "error", "work", "settings"]
    for name, case in results.items():
        parts += [f"## {name}: {case['title']}", table(header, map(_row, case["records"]))]
    return "\n\n".join(parts) + "\n"


def plot(results, path):
    """Times of the right answers; a hatched bar is a time limit that was passed."""
    from matplotlib.figure import Figure

    shown = [
        (case["title"], [r for r in case["records"] if r["status"] in ("right", "over")])
        for case in results.values()
    ]
    shown = [(title, records) for title, records in shown if records]
    if not shown:
        return
    heights = [len(records) + 0.4 for _, records in shown]
    figure = Figure(
        figsize=(8, 0.8 + 0.23 * sum(heights) + 0.35 * len(shown)), layout="constrained"
    )
    panels = figure.subplots(len(shown), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (title, records) in zip(panels, shown, strict=True):
        for record in records:
            ours = record["label"].startswith((OURS, "reduced"))
            bar = axes.barh(
                record["label"],
                record.get("seconds", record["limit"]),
                color="tab:blue" if ours else "0.65",
                hatch="//" if record["status"] == "over" else None,
                log=True,
            )
            axes.bar_label(bar, [outcome(record)], padding=3, fontsize=8)
        axes.set_title(title, loc="left", fontsize=10)
        axes.tick_params(labelsize=8)
        axes.margins(x=0.12)
        axes.invert_yaxis()
    panels[-1].set_xlabel("seconds")
    figure.savefig(path, dpi=110)

"""Measures two builds of hpprd side by side, to tell whether a change has made a row slower."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import median

from harness.cli import progress
from harness.commands import Failure
from harness.machine import CpuWatch, describe
from harness.markdown import bullets, figure, table, verdict
from rows import Row
from sample import Sample
from servers import Hpprd, Server, start_servers
from settings import Setup

LEAST_RATIO = 0.95

# Work per second of server CPU: this build's, then the other's.
Pair = tuple[float, float]


def run_together(row: Row, servers: list[Server], count: int, seconds: int) -> list[Sample]:
    """The servers share one core and their loads the other, so both meet the same machine."""
    with ThreadPoolExecutor(len(servers)) as pool:
        return list(pool.map(lambda server: row.client.run(server, count, seconds), servers))


def measure_pairs(row: Row, servers: list[Server], runs: int, seconds: int) -> list[Pair]:
    warm_ups = run_together(row, servers, row.client.warm_up_count, 1)
    count = max(1, round(min(sample.per_second for sample in warm_ups) * seconds))
    pairs = []
    for run in range(runs):
        # Each build starts first in every other run.
        step = -1 if run % 2 else 1
        this, other = run_together(row, servers[::step], count, seconds)[::step]
        if min(this.server_cpu_seconds, other.server_cpu_seconds) <= 0:
            raise Failure(f"{row.work} took too little CPU time: raise --seconds")
        pairs.append((this.per_cpu_second, other.per_cpu_second))
        progress(f"run {run + 1}: {row.work} {this.per_cpu_second / other.per_cpu_second:.3f}")
    return pairs


def line_of(row: Row, pairs: list[Pair]) -> list[str]:
    ratios = [this / other for this, other in pairs]
    return [
        row.work,
        figure(median(this for this, _ in pairs)),
        figure(median(other for _, other in pairs)),
        f"{median(ratios):.2f}",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
        verdict(median(ratios) >= LEAST_RATIO),
    ]


def compare_builds(setup: Setup, other: Path, rows: list[Row], runs: int, seconds: int) -> str:
    rows = [row for row in rows if issubclass(row.server, Hpprd) and not row.library]
    if not rows:
        raise Failure("--against needs a row that measures hpprd")
    with ExitStack() as stack:
        builds = []
        for name, programs in (("this", setup.programs), ("other", other)):
            own = replace(setup, folder=setup.folder / name, programs=programs)
            own.folder.mkdir()
            builds.append(start_servers(stack, own, [row.server for row in rows]))
        watch = CpuWatch([server.daemon for build in builds for server in build.values()])
        lines = [
            line_of(row, measure_pairs(row, [build[row.server] for build in builds], runs, seconds))
            for row in rows
        ]
        others = watch.others_share()

    columns = ["Work", "This build:", "The other:", "Ratio:", "Range:", f"At least {LEAST_RATIO}"]
    notes = [
        "The figures are work per second of server CPU.",
        f"A ratio is the median of {runs} pairs of runs of about {seconds} s.",
        f"Kernel threads and other programs took {others:.0%} of the machine's CPU time.",
        describe(setup.folder),
    ]
    return "\n\n".join([table(columns, lines), bullets(notes)])

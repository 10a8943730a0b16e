"""Measures how hpprd's costs grow with shards, data and neighbours, and prints a Markdown table."""

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

sys.dont_write_bytecode = True
sys.path.append(str(Path(__file__).resolve().parents[1]))

import cold
import index_size
import lookups
import neighbours
import packets
import partitions
import shards
import sharing
import uncached
from bench import Bench, Line, Result
from cgroup import memory_cgroup
from harness.cli import build, new_parser, positive, progress, publish, run_main, scratch_folder
from harness.hpprd import version
from harness.machine import describe, two_cores
from harness.markdown import bullets, figure, table, verdict

# In the order in which the shared repositories grow.
CHECKS: dict[str, Callable[[Bench], Result]] = {
    "sharing": sharing.run,
    "shards": shards.run,
    "partitions": partitions.run,
    "neighbours": neighbours.run,
    "lookups": lookups.run,
    "packets": packets.run,
    "cold": cold.run,
    "index-size": index_size.run,
    "uncached": uncached.run,
}


def parse_arguments() -> argparse.Namespace:
    parser = new_parser("growth", __doc__)
    add, names = parser.add_argument, list(CHECKS)
    add("--checks", nargs="+", choices=names, default=names, metavar="CHECK", help="what to run")
    add("--objects", type=positive, default=100_000, help="packets in a small repository")
    add("--packets", type=positive, default=10_000_000, help="packets in a large repository")
    add("--entries", type=positive, default=1_000_000, help="versions of a key, and children")
    add("--size", type=positive, default=128, help="bytes of data in a packet")
    add("--runs", type=positive, default=3, help="runs of each measurement")
    add("--requests", type=positive, default=50_000, help="requests in a run that measures cost")
    add("--seconds", type=positive, default=3, help="length of a run that measures latency")
    add("--cgroup", type=Path, metavar="DIR", help="parent of the memory cgroup, if not our own")
    add("--out", type=Path, metavar="FILE", help="write the Markdown there too")
    arguments = parser.parse_args()
    for name in ("objects", "entries"):
        if getattr(arguments, name) < lookups.FEW:
            parser.error(f"--{name} must be at least {lookups.FEW}")
    return arguments


def cells(line: Line) -> list[str]:
    measured = [line.what, line.baseline, line.grown, f"{figure(line.value)} {line.unit}"]
    if line.limit is None:
        return [*measured, "", ""]
    sign, is_met = (
        ("≥", line.value >= line.limit) if line.is_least else ("≤", line.value <= line.limit)
    )
    return [*measured, f"{sign} {figure(line.limit)} {line.unit}", verdict(is_met)]


def render(bench: Bench, results: list[Result]) -> str:
    columns = ["Measure", "Baseline:", "Grown:", "Figure:", "Target:", "Result"]
    notes = [
        (
            f"Median of {bench.runs} interleaved runs. Packets have {bench.size:,} bytes of data. CPU "
            "time is the server's, over all threads, until saving and merging have caught up."
        ),
        (
            f"One shard on core {bench.server_core} and the timed load on core {bench.load_core}, "
            "unless a note says otherwise."
        ),
        *(note for result in results for note in result.notes),
        f"{describe(bench.folder)} {version(bench.programs)}.",
    ]
    lines = (cells(line) for result in results for line in result.lines)
    return f"{table(columns, lines)}\n\n{bullets(notes)}"


def run_check(name: str, bench: Bench) -> Result:
    start = time.monotonic()
    result = CHECKS[name](bench)
    # In full, so that a later check's failure loses nothing.
    rows = (" | ".join(cells(line)) for line in result.lines)
    progress(f"{name} took {time.monotonic() - start:.0f} s:\n{bullets([*rows, *result.notes])}")
    return result


def main() -> None:
    arguments = parse_arguments()
    server_core, load_core = two_cores()
    # What a check lacks should show before the long work.
    if "uncached" in arguments.checks:
        with memory_cgroup(arguments.cgroup) as group:
            group.limit(None)
    if is_profiled := "sharing" in arguments.checks:
        sharing.check_tools()
    programs = (arguments.bin or build()).resolve()
    profiled = build(for_profiling=True) if is_profiled and not arguments.bin else programs
    with scratch_folder(arguments.dir) as folder, ExitStack() as stack:
        bench = Bench(
            folder=folder,
            programs=programs,
            profiled_programs=profiled,
            cgroup=arguments.cgroup,
            server_core=server_core,
            load_core=load_core,
            size=arguments.size,
            objects=arguments.objects,
            packets=arguments.packets,
            entries=arguments.entries,
            runs=arguments.runs,
            seconds=arguments.seconds,
            requests=arguments.requests,
            stack=stack,
        )
        text = render(
            bench, [run_check(name, bench) for name in CHECKS if name in arguments.checks]
        )
    publish(text, arguments.out)


run_main("growth", main)

"""Measures hpprd beside nginx, SeaweedFS, Redis and NATS on loopback, and prints Markdown tables."""

import argparse
import json
import sys
from dataclasses import replace
from pathlib import Path

sys.dont_write_bytecode = True
sys.path.append(str(Path(__file__).resolve().parents[1]))

from harness.cli import build, new_parser, positive, publish, run_main, scratch_folder
from harness.commands import output_of
from harness.machine import describe, two_cores
from harness.markdown import bullets
from paired import compare_builds
from pairs import measure
from rows import IFMA, ROWS, without_rivals
from settings import Setup
from table import details, ratios


def parse_arguments() -> argparse.Namespace:
    parser = new_parser("compare", __doc__)
    add, names = parser.add_argument, list(ROWS)
    rows_help = "what to measure, each with its rival"
    add("--rows", nargs="+", choices=names, default=names, metavar="ROW", help=rows_help)
    add("--runs", type=positive, default=5, help="pairs of runs of each row")
    add("--seconds", type=positive, default=5, help="least length of a run")
    add("--size", type=positive, default=1024, help="bytes of data in an object")
    add("--objects", type=positive, default=10_000, help="objects to read or write")
    add("--connections", type=positive, default=64, help="connections, or UDP sockets")
    add("--signers", type=positive, default=64, help="keys that sign GETs and STOREs")
    kernels_help = "hpprd's --signature-kernel, if not the best, and with IFMA the others too"
    add("--kernels", nargs="+", metavar="KERNEL", help=kernels_help)
    against_help = "folder with another build, to measure beside this one in place of the rivals"
    add("--against", type=Path, metavar="DIR", help=against_help)
    add("--out", type=Path, metavar="FILE", help="write the Markdown there too")
    return parser.parse_args()


def default_kernels(programs: Path) -> list[str]:
    best = json.loads(output_of(programs / "hpprd", "bench-signatures", "--only="))["kernel"]
    return [best, "avx2", "portable"] if best == IFMA else [best]


def compare(setup: Setup, names: list[str], kernels: list[str], runs: int, seconds: int) -> str:
    """The kernels after the first run only the rows that they change."""
    tables, everything = [], []
    for kernel in kernels:
        own = [name for name in names if kernel == kernels[0] or ROWS[name].depends_on_kernel]
        measured = [measure(replace(setup, kernel=kernel), name, runs, seconds) for name in own]
        tables += [ratios(measured, kernel), details(measured)]
        everything += measured
    others = max(measured.others_share for measured in everything)
    versions = dict.fromkeys(text for measured in everything for text in measured.versions)
    notes = [
        f"A ratio is work per second of server CPU, ours over theirs: the median of {runs} "
        f"alternating pairs of runs of at least {seconds} s.",
        f"{setup.objects:,} objects of {setup.size:,} bytes, {setup.connections} connections and "
        f"fresh signatures from {setup.signers} signers, unless a row says otherwise.",
        f"Server on core {setup.server_core}, load on core {setup.load_core}. Kernel threads "
        f"and other programs took at most {others:.0%} of the machine's CPU time in a row.",
        describe(setup.folder),
        ", ".join(versions) + ".",
    ]
    return "\n\n".join(filter(None, [tables[0], bullets(notes), *tables[1:]]))


def main() -> None:
    arguments = parse_arguments()
    server_core, load_core = two_cores()
    programs = (arguments.bin or build()).resolve()
    with scratch_folder(arguments.dir) as folder:
        setup = Setup(
            folder=folder,
            programs=programs,
            server_core=server_core,
            load_core=load_core,
            size=arguments.size,
            objects=arguments.objects,
            connections=arguments.connections,
            signers=arguments.signers,
            kernel="auto",
        )
        runs, seconds = arguments.runs, arguments.seconds
        if arguments.against:
            rows = [ROWS[name] for name in arguments.rows]
            text = compare_builds(setup, arguments.against.resolve(), rows, runs, seconds)
        else:
            kernels = arguments.kernels or default_kernels(programs)
            text = compare(setup, without_rivals(arguments.rows), kernels, runs, seconds)
    publish(text, arguments.out)


run_main("compare", main)

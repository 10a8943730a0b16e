"""Measures cache edges and full edges beside an origin and nginx, and prints a Markdown table."""

import sys
from pathlib import Path

sys.dont_write_bytecode = True
sys.path.append(str(Path(__file__).resolve().parents[1]))

import changes
import costs
import fetches
from harness.cli import build, new_parser_of_pairs, publish, run_main, scratch_folder
from harness.machine import describe, two_cores
from harness.markdown import table
from harness.ratios import COLUMNS, Setup

CHECKS = {
    "memory-hit": costs.memory_hit,
    "disk-hit": costs.disk_hit,
    "miss": costs.miss,
    "zipf": fetches.zipf,
    "crowd": fetches.crowd,
    "memory": fetches.memory,
    "lag": changes.lag,
    "fan-out": changes.fan_out,
}


def main() -> None:
    parser = new_parser_of_pairs("edges", __doc__)
    add, names = parser.add_argument, list(CHECKS)
    add("--checks", nargs="+", choices=names, default=names, help="what to measure")
    add("--against", type=Path, metavar="DIR", help="folder with another build, for fan-out")
    arguments = parser.parse_args()
    programs = (arguments.bin or build()).resolve()
    against = arguments.against and arguments.against.resolve()
    with scratch_folder(arguments.dir) as folder:
        setup = Setup(folder, programs, *two_cores(), arguments.runs, arguments.seconds, against)
        for name in arguments.checks:
            CHECKS[name](setup)
        publish(f"{table(COLUMNS, setup.rows)}\n\n{describe(folder)}", arguments.out)


run_main("edges", main)

"""Measures --durability bucket and takeovers on a SeaweedFS, and prints a Markdown table."""

import sys
from pathlib import Path

sys.dont_write_bytecode = True
sys.path.append(str(Path(__file__).resolve().parents[1]))

from durability import measure_cost, measure_latency
from harness.cli import build, new_parser_of_pairs, publish, run_main, scratch_folder
from harness.machine import describe, two_cores
from harness.markdown import table
from harness.network import enter_own_network
from harness.ratios import COLUMNS, Setup
from harness.seaweed import seaweedfs
from takeovers import measure_takeovers

ROWS = {"cost": measure_cost, "latency": measure_latency, "takeovers": measure_takeovers}


def main() -> None:
    parser = new_parser_of_pairs("failover", __doc__)
    add, names = parser.add_argument, list(ROWS)
    add("--rows", nargs="+", choices=names, default=names, help="what to measure")
    arguments = parser.parse_args()
    programs = (arguments.bin or build()).resolve()
    enter_own_network()
    with scratch_folder(arguments.dir) as folder:
        setup = Setup(folder, programs, *two_cores(), arguments.runs, arguments.seconds, None)
        with seaweedfs(folder / "store", setup.load_core):
            for name in arguments.rows:
                ROWS[name](setup)
        publish(f"{table(COLUMNS, setup.rows)}\n\n{describe(folder)}", arguments.out)


run_main("failover", main)

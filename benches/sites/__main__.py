"""Measures a deployed site over HTTPS beside nginx, and prints a Markdown table."""

import sys
from pathlib import Path

sys.dont_write_bytecode = True
sys.path.append(str(Path(__file__).resolve().parents[1]))

from harness.cli import build, new_parser_of_pairs, publish, run_main, scratch_folder
from harness.machine import describe, two_cores
from harness.markdown import table
from harness.ratios import COLUMNS, Setup
from loads import ROWS, measure
from sides import make_certificate


def main() -> None:
    parser = new_parser_of_pairs("sites", __doc__)
    add, names = parser.add_argument, list(ROWS)
    add("--rows", nargs="+", choices=names, default=names, help="what to measure")
    arguments = parser.parse_args()
    programs = (arguments.bin or build()).resolve()
    with scratch_folder(arguments.dir) as folder:
        setup = Setup(folder, programs, *two_cores(), arguments.runs, arguments.seconds, None)
        make_certificate(folder)
        for name in arguments.rows:
            measure(setup, ROWS[name])
        publish(f"{table(COLUMNS, setup.rows)}\n\n{describe(folder)}", arguments.out)


run_main("sites", main)

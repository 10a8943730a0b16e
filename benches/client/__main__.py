"""Measures the async client beside the load generator, and prints a Markdown table."""

import sys
from pathlib import Path

sys.dont_write_bytecode = True
sys.path.append(str(Path(__file__).resolve().parents[1]))

from harness.cli import build, new_parser_of_pairs, publish, run_main, scratch_folder
from harness.commands import output_of
from harness.hpprd import seeded_folder
from harness.machine import describe, two_cores
from harness.markdown import table
from harness.ratios import COLUMNS, Setup

SIZE, DEPTH = 1024, 256
# The client remembers the signed requests of the first, and signs nearly each of the second.
ROWS = ((10_000, "≥ 0.8"), (100_000, "≥ 0.8"))
SIGNED_AHEAD_PER_SECOND = 100_000


def measure(setup: Setup, objects: int, target: str) -> None:
    timing = [f"-d{DEPTH}", f"--duration={setup.seconds}"]
    with setup.origin(setup.server_core, objects, SIZE) as server:
        server.read_each(objects, SIZE)

        def library() -> float:
            words = ["library-get", seeded_folder(SIZE), objects, *timing]
            return float(output_of(*server.load_command("tcp", *words), core=setup.load_core))

        def generator() -> float:
            words = ["--no-seed", f"--objects={objects}", f"--size={SIZE}", "-c1", *timing]
            words.append(f"-n{SIGNED_AHEAD_PER_SECOND * setup.seconds}")
            return float(server.load("tcp", "get", *words, core=setup.load_core)["per_second"])

        setup.add_ratio(
            f"GETs among {objects:,} objects", setup.pairs(library, generator), "a second", target
        )


def main() -> None:
    parser = new_parser_of_pairs("client", __doc__)
    arguments = parser.parse_args()
    programs = (arguments.bin or build()).resolve()
    with scratch_folder(arguments.dir) as folder:
        setup = Setup(folder, programs, *two_cores(), arguments.runs, arguments.seconds, None)
        for objects, target in ROWS:
            measure(setup, objects, target)
        publish(f"{table(COLUMNS, setup.rows)}\n\n{describe(folder)}", arguments.out)


run_main("client", main)

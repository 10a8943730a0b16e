"""The flags, the build and the ending that the commands have in common."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .commands import Failure

ROOT = Path(__file__).resolve().parents[2]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def new_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"python3 benches/{name}",
        description=description,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--dir", type=Path, default=Path("/var/tmp"), help="where the servers' data goes")
    add("--bin", type=Path, help="folder with the programs, in place of a build")
    return parser


def new_parser_of_pairs(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = new_parser(name, description)
    add = parser.add_argument
    add("--runs", type=positive, default=5, help="pairs of runs of each ratio")
    add("--seconds", type=positive, default=5, help="length of a run")
    add("--out", type=Path, metavar="FILE", help="write the Markdown there too")
    return parser


def build(*, for_profiling: bool = False) -> Path:
    """Makes a release build, and gives the folder that holds it."""
    target, variables = ROOT / "target", dict(os.environ)
    if for_profiling:
        target /= "profiling"
        variables["CARGO_PROFILE_RELEASE_DEBUG"] = "line-tables-only"
        variables["RUSTFLAGS"] = f"{variables.get('RUSTFLAGS', '')} -Cforce-frame-pointers=yes"
    command = ["cargo", "build", "--release", "--workspace", "--target-dir", str(target)]
    command += ["--bins"]
    if subprocess.run(command, cwd=ROOT, env=variables, check=False).returncode:
        raise Failure("the release build failed")
    return target / "release"


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="hppr-bench-", dir=parent) as name:
        yield Path(name).resolve()


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def publish(text: str, file: Path | None) -> None:
    # Printed first, so that a bad file name does not lose the results.
    print(text)
    if file:
        file.write_text(text + "\n")


def run_main(name: str, main: Callable[[], None]) -> None:
    # Leave by an exception, so that the servers are stopped and their data removed.
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    try:
        main()
    except (Failure, OSError) as error:
        sys.exit(f"{name}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)

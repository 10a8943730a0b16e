"""What several benchmarks share: where things run, and the rows that they give."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from .cli import progress
from .daemon import HOST
from .hpprd import Hpprd, seeded_folder, started
from .markdown import figure, verdict

COLUMNS = ["Measure", "Ours:", "Theirs:", "Ratio:", "Range:", "Target:", "Result"]


@dataclass
class Setup:
    folder: Path
    programs: Path
    server_core: int
    load_core: int
    runs: int
    seconds: int
    # Another build's programs, for the origin and edges to compare with.
    against: Path | None
    rows: list[list[str]] = field(default_factory=list)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        with TemporaryDirectory(dir=self.folder) as name:
            yield Path(name)

    @contextmanager
    def server(
        self, core: int | None, *flags: str, programs: Path | None = None
    ) -> Iterator[Hpprd]:
        with (
            self.scratch() as folder,
            started(programs or self.programs, folder, "--shards=1", *flags, core=core) as server,
        ):
            yield server

    @contextmanager
    def origin(self, core: int | None, objects: int, size: int) -> Iterator[Hpprd]:
        """Its objects are a site too."""
        with self.server(core, site_flag(size)) as origin:
            origin.seed(objects, size)
            origin.settle()
            yield origin

    @contextmanager
    def cache_edge(self, origin: Hpprd, *flags: str) -> Iterator[Hpprd]:
        with self.server(self.server_core, f"--upstream={origin.vias['tcp']}", *flags) as edge:
            await_caught_up(edge)
            yield edge

    def pairs(
        self, ours: Callable[[], float], theirs: Callable[[], float]
    ) -> list[tuple[float, float]]:
        """Each goes first in every other pair."""
        pairs = []
        for run in range(self.runs):
            first, second = (side() for side in [ours, theirs][:: -1 if run % 2 else 1])
            pairs.append((second, first) if run % 2 else (first, second))
            progress(f"run {run + 1}: {' against '.join(map(figure, pairs[-1]))}")
        return pairs

    def add_ratio(
        self, measure: str, pairs: list[tuple[float, float]], unit: str, target: str = ""
    ) -> None:
        ratios = [ours / theirs for ours, theirs in pairs]
        sides = zip(*pairs, strict=True)
        ours, theirs = (f"{figure(median(side))} {unit}".strip() for side in sides)
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}" if len(pairs) > 1 else ""
        self.add([measure, ours, theirs, f"{median(ratios):.2f}", spread], median(ratios), target)

    def add_figure(self, measure: str, value: float, unit: str, target: str = "") -> None:
        self.add([measure, f"{figure(value)} {unit}".strip(), "", "", ""], value, target)

    def add(self, cells: list[str], value: float, target: str) -> None:
        """`target` is empty, or ≤ or ≥ and a number."""
        sign, _, number = target.partition(" ")
        limit = float(number.replace(",", "") or 0)
        result = verdict(value <= limit if sign == "≤" else value >= limit) if target else ""
        self.rows.append([*cells, target, result])
        progress(" | ".join(self.rows[-1]))


def site_flag(size: int) -> str:
    return f"--site={HOST}={seeded_folder(size)}"


def port_of(server: Hpprd, scheme: str) -> int:
    return int(server.vias[scheme].rpartition(":")[2])


def await_caught_up(edge: Hpprd) -> None:
    edge.daemon.wait_until(lambda: "caught up" in edge.daemon.log.read_text())

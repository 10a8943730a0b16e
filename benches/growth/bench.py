"""What the checks share: settings, repositories, and the form of a result."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from harness.cli import progress
from harness.hpprd import PREFIX, Hpprd, seeded_folder, started

KEY_BYTES = 20


@dataclass(frozen=True)
class Line:
    """A row of the table. `limit` is the most that `value` should be, or the least."""

    what: str
    baseline: str
    grown: str
    value: float
    limit: float | None
    unit: str = "×"
    is_least: bool = False


@dataclass
class Result:
    lines: list[Line] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Repository:
    """A data folder and its server, which may be started again."""

    def __init__(
        self,
        bench: "Bench",
        name: str,
        shards: int,
        partitions: int,
        is_pinned: bool,
        has_random_keys: bool,
    ) -> None:
        self.bench, self.folder = bench, bench.folder / name
        self.shards, self.partitions = shards, partitions
        self.core = bench.server_core if is_pinned else None
        self.key_flags = ["--random-keys"] if has_random_keys else []
        self.objects = 0
        # Before any measured STORE has added to it.
        self.seeded_index_bytes = 0
        self.stack = ExitStack()
        self.start()

    def start(self, launcher: Sequence[str] = ()) -> None:
        self.stop()
        flags = f"--shards={self.shards}", f"--partitions={self.partitions}"
        server = started(
            self.bench.programs, self.folder, *flags, core=self.core, launcher=launcher
        )
        self.server: Hpprd = self.stack.enter_context(server)

    def stop(self) -> None:
        self.stack.close()

    def grow_to(self, objects: int) -> None:
        if objects > self.objects:
            progress(f"seeding {self.folder.name} up to {objects:,} packets")
            first = self.bench.first + self.objects
            self.server.seed(objects - self.objects, self.bench.size, first, self.key_flags)
            self.objects = objects
            self.server.settle()
            self.seeded_index_bytes = self.index_bytes()

    def read_each(self, objects: int) -> None:
        self.server.read_each(objects, self.bench.size, self.bench.first)

    def segments(self) -> list[Path]:
        return sorted(self.server.data.glob("log/*.seg"))

    def index_files(self) -> list[Path]:
        return [path for path in (self.server.data / "index").rglob("*") if path.is_file()]

    def index_bytes(self) -> int:
        return sum(path.stat().st_size for path in self.index_files())


@dataclass
class Bench:
    folder: Path
    programs: Path
    # With frame pointers and line tables.
    profiled_programs: Path
    cgroup: Path | None
    server_core: int
    load_core: int
    size: int
    objects: int
    packets: int
    entries: int
    runs: int
    seconds: int
    requests: int
    stack: ExitStack
    shared: dict[str, Repository] = field(default_factory=dict)

    @property
    def first(self) -> int:
        """The number of the first seeded object. It has enough digits for keys of `KEY_BYTES`."""
        key_start = seeded_folder(self.size).removeprefix(f"{PREFIX}//")
        return int("1".ljust(KEY_BYTES - len(key_start), "0"))

    def coordinate(self, number: int) -> str:
        return f"{seeded_folder(self.size)}{self.first + number}"

    @contextmanager
    def repository(
        self,
        name: str,
        shards: int = 1,
        is_pinned: bool = True,
        *,
        partitions: int | None = None,
        has_random_keys: bool = False,
    ) -> Iterator[Repository]:
        repository = Repository(
            self, name, shards, partitions or shards, is_pinned, has_random_keys
        )
        with repository.stack:
            yield repository
        shutil.rmtree(repository.folder)

    def large(self, *, has_random_keys: bool = False) -> Repository:
        """One of the two that take long to seed. Each check grows it to what it needs."""
        name = "random" if has_random_keys else "large"
        if name not in self.shared:
            repository = self.repository(name, has_random_keys=has_random_keys)
            self.shared[name] = self.stack.enter_context(repository)
        return self.shared[name]

    def in_turn(
        self, first: Callable[[], float], second: Callable[[], float]
    ) -> tuple[float, float]:
        """The medians of interleaved runs."""
        firsts, seconds = zip(*((first(), second()) for _ in range(self.runs)))
        return median(firsts), median(seconds)

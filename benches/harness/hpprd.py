"""An hpprd on loopback, and the load generator's runs against it."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .commands import Failure, on_core, output_of
from .daemon import HOST, Daemon, running
from .local import Local, request
from .settling import settle

# The generator's status after a run in which not every request succeeded.
EXIT_FAULTS = 3
# Where the generator puts its objects.
PREFIX = "//u/loadgen"

Report = dict[str, Any]


def seeded_folder(size: int) -> str:
    return f"{PREFIX}//get/{size}/"


@dataclass(frozen=True)
class Hpprd:
    programs: Path
    data: Path
    daemon: Daemon
    vias: dict[str, str]

    def load_command(self, scheme: str, *words: object) -> list[object]:
        shared = ["--json", "--repo", self.data, "--via", self.vias[scheme]]
        pid = f"--server-pid={self.daemon.process.pid}"
        return [self.programs / "hppr-loadgen", *words, *shared, pid]

    def load(
        self, scheme: str, *words: object, core: int | None = None, may_fail: bool = False
    ) -> Report:
        statuses = (0, EXIT_FAULTS) if may_fail else (0,)
        output = output_of(*self.load_command(scheme, *words), core=core, statuses=statuses)
        report: Report = json.loads(output)
        return report

    def seed(
        self, objects: int, size: int = 1024, first: int = 0, flags: Sequence[str] = ()
    ) -> None:
        self.load(
            "tcp", "seed", f"--objects={objects}", f"--size={size}", f"--first={first}", *flags
        )

    def local(self) -> Local:
        return Local(self.vias["local"].partition("+")[2])

    def read_each(self, objects: int, size: int, first: int = 0) -> None:
        """Fills the caches, which random reads would take five times as many requests to do."""
        folder, numbers = seeded_folder(size), range(first, first + objects)
        with self.local() as local:
            for answer in local.ask_all(request("GET", f"{folder}{n}") for n in numbers):
                if len(answer.data) != size:
                    raise Failure(f"a seeded object has {len(answer.data)} bytes, not {size}")

    def settle(self) -> float:
        """Waits until saving and merging have caught up, and gives the seconds that they took."""
        return settle(self.daemon, self.data)

    def anonymous_mib(self) -> float:
        return self.daemon.counter("status", "RssAnon") / 1024

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.daemon.process.pid}/fd"))


def version(programs: Path) -> str:
    return output_of(programs / "hpprd", "--version").strip()


@contextmanager
def started(
    programs: Path, folder: Path, *flags: str, core: int | None = None, launcher: Sequence[str] = ()
) -> Iterator[Hpprd]:
    """Serves the repository in `folder`, or a new one."""
    folder.mkdir(exist_ok=True)
    data, log = folder / "data", folder / "log"
    binds = [f"--bind={scheme}+{HOST}:0" for scheme in ("tcp", "udp", "http")]
    binds.append(f"--bind=local+{folder}/local.sock")
    command = on_core(core, programs / "hpprd", "--path", data, *binds, *flags)
    with running([*launcher, *command], log) as daemon:
        daemon.wait_until(lambda: bool(announced_vias(log)))
        yield Hpprd(programs, data, daemon, announced_vias(log))


def announced_vias(log: Path) -> dict[str, str]:
    line, end, _ = log.read_text().partition("HPPRD_LISTEN=")[2].partition("\n")
    return {via.partition("+")[0]: via for via in line.split(",")} if end else {}

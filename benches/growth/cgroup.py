"""A memory cgroup of our own, which limits a server's page cache too."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.commands import Failure, program

MOUNT = Path("/sys/fs/cgroup")
ADVICE = (
    "Run as root, or give --cgroup a cgroup that you may write and whose children get the memory "
    "controller, or leave `uncached` out of --checks."
)


@dataclass(frozen=True)
class MemoryCgroup:
    folder: Path

    @property
    def is_version_1(self) -> bool:
        return (self.folder / "memory.limit_in_bytes").exists()

    def launcher(self) -> list[str]:
        """Goes before a command. Memory stays charged where it was taken, so it must start here."""
        return [program("sh"), "-c", 'echo $$ >"$0" && exec "$@"', f"{self.folder}/cgroup.procs"]

    def limit(self, size: int | None) -> None:
        """The kernel evicts what is over it at once."""
        name, none = ("memory.limit_in_bytes", "-1") if self.is_version_1 else ("memory.max", "max")
        try:
            (self.folder / name).write_text(none if size is None else str(size))
        except OSError as error:
            raise Failure(f"cannot set {name} to {size or none}: {error}") from None

    def forbid_swap(self) -> None:
        for path in (self.folder / "memory.swappiness", self.folder / "memory.swap.max"):
            if path.exists():
                path.write_text("0")

    def kill_count(self) -> int:
        name = "memory.oom_control" if self.is_version_1 else "memory.events"
        words = (self.folder / name).read_text().split()
        return int(words[words.index("oom_kill") + 1])


def own_cgroup() -> Path:
    lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    paths = {name: path.lstrip("/") for _, names, path in lines for name in names.split(",")}
    return MOUNT / "memory" / paths["memory"] if "memory" in paths else MOUNT / paths.get("", "")


@contextmanager
def memory_cgroup(parent: Path | None) -> Iterator[MemoryCgroup]:
    """A child of `parent`, or of this process's cgroup. Its processes must end before it does."""
    group = MemoryCgroup((parent or own_cgroup()) / f"hppr-bench-{os.getpid()}")
    try:
        group.folder.mkdir()
    except OSError as error:
        raise Failure(f"cannot make a memory cgroup: {error}. {ADVICE}") from None
    try:
        if not (group.folder / "memory.stat").exists():
            raise Failure(f"{group.folder} has no memory controller. {ADVICE}")
        group.forbid_swap()
        try:
            yield group
        except (Failure, OSError):
            if group.kill_count():
                raise Failure("the server outgrew its memory cgroup: raise --packets") from None
            raise
    finally:
        group.folder.rmdir()

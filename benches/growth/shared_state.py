"""Which of hpprd's code works on state that all shards share on the write path."""

from dataclasses import dataclass

from harness.cli import ROOT
from harness.commands import Failure
from stacks import Frame, Stack


@dataclass(frozen=True)
class Part:
    title: str
    file: str
    # All of the file, if there are none.
    functions: tuple[str, ...] = ()

    def has(self, frame: Frame) -> bool:
        is_named = not self.functions or frame.function in self.functions
        return is_named and f"/{frame.file}".endswith(f"/{self.file}")


PARTS = (
    Part("sequence numbers", "src/store/sequence.rs"),
    Part("segments and catalog", "src/store/segments.rs"),
    Part("segments and catalog", "src/store/catalog.rs"),
    Part("disk reserve", "src/store/reserve.rs"),
    Part("quotas", "src/store/quota.rs"),
    # Not `write`, which makes a run's file without any lock.
    Part("run list", "src/store/index/runs.rs", ("change", "save", "is_saved", "with_state")),
    # Not `references`, which only reads a packet.
    Part("pins", "src/store/pins.rs", ("pin", "lock", "drop")),
    Part("damage", "src/store/damage.rs"),
    Part("chosen TAI", "src/store/mod.rs", ("last_chosen_tai",)),
    Part("mailboxes", "src/runtime/inbox.rs"),
    Part("notifiers", "src/runtime/notify.rs"),
    Part("memory budget", "src/runtime/budget.rs"),
)


def check_names() -> None:
    """A part that has moved would silently count as nothing."""
    for part in PARTS:
        path = ROOT / part.file
        if not path.exists() or any(f"fn {it}" not in path.read_text() for it in part.functions):
            raise Failure(f"{part} is not in the source any more")


def part_of(stack: Stack) -> str | None:
    """The outermost one, so that a mailbox's notifier counts for the mailbox."""
    return next(
        (part.title for frame in reversed(stack) for part in PARTS if part.has(frame)), None
    )

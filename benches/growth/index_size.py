"""The index's bytes for each Plex, with keys in order and at random."""

from bench import KEY_BYTES, Bench, Line, Repository, Result
from harness.markdown import figure

ORDERED_LIMIT = 150
RANDOM_LIMIT = 300


def size_line(repository: Repository, order: str, limit: float) -> Line:
    repository.grow_to(repository.bench.packets)
    count, total = repository.objects, repository.seeded_index_bytes
    what = f"Index for a Plex with a {KEY_BYTES}-byte key, {order}"
    grown = f"{figure(total / (1 << 20))} MiB for {count:,}"
    return Line(what, "", grown, total / count, limit, "bytes")


def run(bench: Bench) -> Result:
    lines = [
        size_line(bench.large(), "stored folder by folder", ORDERED_LIMIT),
        size_line(bench.large(has_random_keys=True), "random keys", RANDOM_LIMIT),
    ]
    note = (
        "Index size: the lengths of all files in `index/`, once it has caught up with seeding. "
        "Folder by folder, the keys are rising numbers in one folder. Random keys are hex digits."
    )
    return Result(lines, [note])

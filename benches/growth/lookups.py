"""A tip among many versions and a page of many children, against few."""

import random
from collections.abc import Callable
from functools import partial

from bench import Bench, Repository, Result
from costs import cost_line
from harness.cli import progress
from harness.commands import Failure, pinned_to
from harness.hpprd import PREFIX, seeded_folder
from harness.local import Answer, request

FEW = 1000
PAGE_ROWS = 100
LIMIT = 2
VERSION_BYTES = 16
SIGNED_VERSION_BYTES = 2048


def cost_us(
    repository: Repository, requests: list[bytes], is_right: Callable[[Answer], bool]
) -> float:
    server = repository.server
    with pinned_to(repository.bench.load_core), server.local() as local:
        before = server.daemon.cpu_seconds()
        for answer in local.ask_all(requests):
            if not is_right(answer):
                raise Failure(f"a wrong answer came: {answer.head!r} {answer.data[:200]!r}")
        return (server.daemon.cpu_seconds() - before) / len(requests) * 1e6


def store_versions(repository: Repository, count: int) -> str:
    """Gives the coordinate that has them."""
    progress(f"storing {count:,} versions")
    memory_mib = 1 + (count * SIGNED_VERSION_BYTES >> 20)
    words = (
        f"store --objects=1 --size={VERSION_BYTES} -n{count} -c16 -d64 --max-memory={memory_mib}"
    )
    repository.server.load("tcp", *words.split())
    repository.server.settle()
    with repository.server.local() as local:
        (folder,) = local.ask(request("LIST", f"{PREFIX}//store/")).data.decode().split()
    return f"{PREFIX}//store/{folder}0"


def tip_cost_us(repository: Repository, coordinate: str) -> float:
    requests = [request("GET", coordinate)] * repository.bench.requests
    return cost_us(repository, requests, lambda answer: len(answer.data) == VERSION_BYTES)


def page_cost_us(repository: Repository) -> float:
    bench = repository.bench
    numbers = range(bench.first, bench.first + repository.objects - PAGE_ROWS)
    starts = random.choices(numbers, k=bench.requests // 10 + 100)
    listing = f"{seeded_folder(bench.size)}\nLimit: {PAGE_ROWS}"
    requests = [request("LIST", f"{listing}\nAfter: {start}/") for start in starts]
    return cost_us(repository, requests, lambda answer: answer.data.count(b"\n") == PAGE_ROWS)


def run(bench: Bench) -> Result:
    with bench.repository("few-versions") as few, bench.repository("many-versions") as many:
        tips = bench.in_turn(
            partial(tip_cost_us, few, store_versions(few, FEW)),
            partial(tip_cost_us, many, store_versions(many, bench.entries)),
        )
    large = bench.large()
    large.grow_to(bench.entries)
    with bench.repository("few-children") as few:
        few.grow_to(FEW)
        pages = bench.in_turn(partial(page_cost_us, few), partial(page_cost_us, large))
    lines = [
        cost_line(f"A tip: {bench.entries:,} versions against {FEW:,}", *tips, LIMIT),
        cost_line(f"A page: {large.objects:,} children against {FEW:,}", *pages, LIMIT),
    ]
    note = (
        "Tips and pages are asked for through the `local` listener, so no signature hides their "
        f"cost. A page has {PAGE_ROWS} rows, after a random child."
    )
    return Result(lines, [note])

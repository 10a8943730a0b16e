"""GETs of hot packets, while others read packets that must come from the disk."""

import os
import random
from contextlib import ExitStack
from functools import partial

from background import Pace, repeating
from bench import Bench, Repository, Result
from harness.commands import Failure
from harness.local import Local, request
from harness.markdown import figure
from latency import HotReads, p99_line
from page_cache import evict

LIMIT = 5
READERS = 4
READS_PER_SECOND_EACH = 250
EVICTIONS_PER_SECOND = 10
SECTOR_BYTES = 512


def evict_all(repository: Repository) -> None:
    evict([*repository.segments(), *repository.index_files()])


def read_cold(reads: HotReads, local: Local) -> None:
    number, size = random.randrange(reads.objects, reads.repository.objects), reads.bench.size
    if len(local.ask(request("GET", reads.bench.coordinate(number))).data) != size:
        raise Failure("a cold packet has the wrong size")


def disturbed_p99_us(reads: HotReads, paces: list[Pace]) -> float:
    with ExitStack() as stack:
        stack.enter_context(repeating(partial(evict_all, reads.repository), EVICTIONS_PER_SECOND))
        for pace in paces:
            local = stack.enter_context(reads.repository.server.local())
            step = partial(read_cold, reads, local)
            stack.enter_context(repeating(step, READS_PER_SECOND_EACH, pace))
        return reads.p99_us()


def run(bench: Bench) -> Result:
    large = bench.large()
    large.grow_to(bench.entries)
    # A new process has empty caches, and none of the mapped pages that saving leaves behind.
    large.start()
    os.sync()
    evict_all(large)
    reads, paces = HotReads(large), [Pace() for _ in range(READERS)]
    before = large.server.daemon.counter("io", "read_bytes")
    p99s = bench.in_turn(reads.p99_us, partial(disturbed_p99_us, reads, paces))
    from_disk = large.server.daemon.counter("io", "read_bytes") - before
    bytes_each = from_disk / max(1, sum(pace.steps for pace in paces))
    if bytes_each < SECTOR_BYTES:
        raise Failure("the cold reads did not reach a disk: --dir must be on one")
    note = (
        f"Cold reads: {reads.describe()}. Beside them, {READERS} clients made "
        f"{figure(sum(pace.per_second for pace in paces))} GETs a second among the other packets "
        f"of {large.objects:,}, each of which took {figure(bytes_each / 1024)} KiB from the disk. "
        f"In place of a memory limit, `posix_fadvise` evicts the logs and all of the index "
        f"{EVICTIONS_PER_SECOND} times a second."
    )
    return Result([p99_line("p99 of hot GETs, beside cold ones", *p99s, LIMIT)], [note])

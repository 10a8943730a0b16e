"""A large repository against a small one: costs, memory, and a start after a crash."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

from background import repeating
from bench import Bench, Line, Repository, Result
from costs import STORE, UDP_GET, cost_line, costs_us
from harness.commands import Failure
from harness.local import request
from harness.markdown import figure
from page_cache import evict, load, resident_bytes

MIB = 1 << 20
GET_LIMIT = 1.5
STORE_LIMIT = 1.15
MEMORY_LIMIT_MIB = 400
MEMORY_SAMPLES_PER_SECOND = 20
# A start also reads the configuration packets, and the kernel reads ahead of those.
CONFIGURATION_MIB = 16


@contextmanager
def sampling_memory(repository: Repository, samples: list[float]) -> Iterator[None]:
    def sample() -> None:
        samples.append(repository.server.anonymous_mib())

    with repeating(sample, MEMORY_SAMPLES_PER_SECOND, is_idle=False):
        yield
    sample()


def crash_and_start(bench: Bench, repository: Repository) -> tuple[str, float, float]:
    """Gives a description, the MiB of log that the start read, and the MiB in the logs' tails."""
    settled = {path: path.stat().st_mtime_ns for path in repository.segments()}
    STORE.send(repository, bench.requests, bench.load_core)
    repository.server.daemon.kill()
    segments = repository.segments()
    touched = [path for path in segments if settled.get(path) != path.stat().st_mtime_ns]

    # What is back in the page cache after the start is what the start has read.
    os.sync()
    evict(segments)
    if sum(map(resident_bytes, segments)) > MIB:
        raise Failure("the logs stay in the page cache: --dir must be on a disk")
    start = time.monotonic()
    repository.start()
    seconds = time.monotonic() - start
    read = sum(map(resident_bytes, segments))
    tails, whole = (sum(path.stat().st_size for path in paths) for paths in (touched, segments))
    with repository.server.local() as local:
        local.ask(request("GET", bench.coordinate(repository.objects - 1)))
    text = f"{figure(read / MIB)} of {figure(whole / MIB)} MiB, ready in {figure(seconds)} s"
    return text, read / MIB, tails / MIB


def run(bench: Bench) -> Result:
    large, result = bench.large(), Result()
    small_memory: list[float] = []
    large_memory: list[float] = []
    with bench.repository("small") as small:
        with sampling_memory(small, small_memory), sampling_memory(large, large_memory):
            small.grow_to(bench.objects)
            large.grow_to(bench.packets)
            # The large one's cache is filled too, so that its misses have to evict.
            small.read_each(small.objects)
            large.read_each(min(large.objects, bench.entries))
            sizes = f"{large.objects:,} packets against {small.objects:,}"
            # Some machines drop pages that have been idle for a minute, whatever memory is free.
            load([*large.segments(), *large.index_files()])
            before = large.server.daemon.counter("io", "read_bytes")
            get_costs = costs_us(bench, UDP_GET, small, large, bench.load_core)
            from_disk = large.server.daemon.counter("io", "read_bytes") - before
            store_costs = costs_us(bench, STORE, small, large, bench.load_core)
            result.lines += [
                cost_line(f"{UDP_GET.title}: {sizes}", *get_costs, GET_LIMIT),
                cost_line(f"{STORE.title}: {sizes}", *store_costs, STORE_LIMIT),
            ]
        small_start, _, _ = crash_and_start(bench, small)
    large_start, read_mib, tails_mib = crash_and_start(bench, large)
    large_memory.append(large.server.anonymous_mib())

    peaks = (f"{figure(max(samples))} MiB" for samples in (small_memory, large_memory))
    baseline, grown = peaks
    limit_mib = tails_mib + CONFIGURATION_MIB
    result.lines += [
        Line("Peak RssAnon", baseline, grown, max(large_memory), MEMORY_LIMIT_MIB, "MiB"),
        Line("Log read after SIGKILL", small_start, large_start, read_mib, limit_mib, "MiB"),
    ]
    result.notes += [
        (
            "Packets: GETs pick uniformly from all of them. The files are read into the page cache "
            f"first, and the GETs took {figure(from_disk / MIB)} MiB from the disk. RssAnon is sampled "
            f"{MEMORY_SAMPLES_PER_SECOND} times a second, also while seeding."
        ),
        (
            f"SIGKILL comes right after {bench.requests:,} STOREs. The logs then leave the page cache, "
            "and what is back in it after the start counts as read. The limit is the segments that "
            f"those STOREs touched, and {CONFIGURATION_MIB} MiB for configuration and read-ahead."
        ),
    ]
    return result

"""STOREs with an index that is larger than the memory that may cache it."""

import os
import subprocess
from dataclasses import dataclass, replace
from statistics import median

from bench import Bench, Line, Repository, Result
from cgroup import MemoryCgroup, memory_cgroup
from costs import STORE, WARM_UP_REQUESTS
from harness.commands import Failure
from harness.markdown import figure
from packets import sampling_memory
from page_cache import evict, resident_bytes

MIB = 1 << 20
LEAST = 0.7
INDEX_OVER_CACHE = 4
# Long enough for the index to be saved during the run.
LENGTH_FACTOR = 4
LOAD = replace(STORE, words=f"{STORE.words} -d16")


@dataclass(frozen=True)
class Run:
    per_second: float
    answers_per_second: float
    cached_share: float
    peak_anonymous_mib: float


def store(repository: Repository) -> Run:
    bench = repository.bench
    memory: list[float] = []
    with sampling_memory(repository, memory):
        report = LOAD.send(repository, LENGTH_FACTOR * bench.requests, bench.load_core)
        seconds = report["seconds"] + repository.server.settle()
    cached = sum(map(resident_bytes, repository.index_files())) / repository.index_bytes()
    return Run(report["succeeded"] / seconds, report["per_second"], cached, max(memory))


def store_cached(repository: Repository, group: MemoryCgroup) -> Run:
    group.limit(None)
    # Read inside the cgroup, since its limit evicts only what is charged to it.
    command = [*group.launcher(), "cat", *map(str, repository.index_files())]
    if subprocess.run(command, stdout=subprocess.DEVNULL, check=False).returncode:
        raise Failure("cannot read the index into the page cache")
    return store(repository)


def store_both_ways(repository: Repository, group: MemoryCgroup) -> tuple[Run, Run]:
    cached = store_cached(repository, group)
    # The peak, since an idle server has given back what its writes need.
    anonymous = round(cached.peak_anonymous_mib * MIB)
    group.limit(anonymous + repository.index_bytes() // INDEX_OVER_CACHE)
    return cached, store(repository)


def measure(repository: Repository, keys: str) -> tuple[Line, str]:
    bench = repository.bench
    repository.grow_to(bench.packets)
    repository.stop()
    os.sync()
    evict([*repository.segments(), *repository.index_files()])
    with memory_cgroup(bench.cgroup) as group, repository.stack:
        repository.start(group.launcher())
        LOAD.send(repository, min(WARM_UP_REQUESTS, bench.requests), bench.load_core)
        repository.server.settle()
        cached, limited = zip(*(store_both_ways(repository, group) for _ in range(bench.runs)))
    repository.start()

    fast, slow = (median(run.per_second for run in runs) for runs in (cached, limited))
    what = (
        f"STOREs a second: an index {INDEX_OVER_CACHE} times its cache against all cached, {keys}"
    )
    line = Line(what, figure(fast), figure(slow), slow / fast, LEAST, is_least=True)
    answers = (median(run.answers_per_second for run in runs) for runs in (cached, limited))
    note = (
        f"With {keys}, {median(run.cached_share for run in limited):.0%} of the index's "
        f"{figure(repository.index_bytes() / MIB)} MiB is cached after a limited run, and the "
        f"answers alone come at {' and '.join(map(figure, answers))} a second."
    )
    return line, note


def run(bench: Bench) -> Result:
    folder_line, folder_note = measure(bench.large(), "keys in a new folder")
    random_line, random_note = measure(bench.large(has_random_keys=True), "random keys")
    method = (
        f"Uncached index: a memory cgroup allows the server its peak RssAnon and 1/{INDEX_OVER_CACHE} "
        "of the index's size, which the logs and the kernel's buffers use too. A run is "
        f"{LENGTH_FACTOR * bench.requests:,} STOREs, 16 deep, and its time includes the saving and "
        "merging after the last answer."
    )
    return Result([folder_line, random_line], [f"{method} {folder_note} {random_note}"])

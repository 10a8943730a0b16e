"""The share of a STORE's time that is spent in shared state, which limits how shards scale."""

import time
from collections import Counter
from dataclasses import replace

from bench import Bench, Line, Result
from costs import Load
from harness.commands import program
from harness.daemon import Daemon
from harness.markdown import figure
from shared_state import check_names, part_of
from stacks import SAMPLES_PER_SECOND, TOOLS, read_stacks, recording

SHARD_COUNTS = (2, 8, 32)
CONNECTIONS_EACH = 8
DEPTH = 8
# Long enough for the index to be saved and merged during the run.
LENGTH_FACTOR = 4
# Few, so that the warm-up earns each of them its table on every shard.
WRITERS = 8
LOAD = Load(
    "STORE",
    "tcp",
    f"store --writers={WRITERS} -d{DEPTH}",
    writes=True,
    connections=CONNECTIONS_EACH,
    is_per_shard=True,
)


def check_tools() -> None:
    check_names()
    for name in TOOLS:
        program(name)


def idle_share(daemon: Daemon) -> float:
    """Of a CPU. A run's cost includes it, also while the load is being signed."""
    before = daemon.cpu_seconds()
    time.sleep(1)
    return daemon.cpu_seconds() - before


def measure(bench: Bench, shards: int) -> tuple[Line, str]:
    with bench.repository(f"sharing-{shards}", shards, is_pinned=False) as repository:
        server, file = repository.server, repository.folder / "perf.data"
        repository.grow_to(bench.objects)
        LOAD.send(repository, bench.requests, None)
        server.settle()
        with recording(server.daemon.process.pid, file):
            (cost_us,) = LOAD.round_us([repository], LENGTH_FACTOR * bench.requests, None)
        idle = idle_share(server.daemon)
        stacks = read_stacks(file, bench.programs / "hpprd")

    parts: Counter[str] = Counter()
    for stack, count in stacks.items():
        if part := part_of(stack):
            parts[part] += count
    samples = stacks.total()
    share = parts.total() / samples
    what = f"STORE: time in shared state, {shards} shards"
    whole, shared = f"{figure(cost_us)} µs of CPU", f"{figure(share * cost_us)} µs of it"
    shares = ", ".join(f"{part} {count / samples:.2%}" for part, count in parts.most_common())
    note = (
        f"Shared state in {samples:,} samples of {shards} shards: {shares or 'none'}. "
        f"Without a load, they take {idle:.1%} of a CPU."
    )
    return Line(what, whole, shared, 100 * share, None, "%"), note


def run(bench: Bench) -> Result:
    profiled = replace(bench, programs=bench.profiled_programs)
    lines, notes = zip(*(measure(profiled, shards) for shards in SHARD_COUNTS))
    method = (
        f"Shared state: one run of {LENGTH_FACTOR * bench.requests:,} STOREs by {WRITERS} signers, with "
        f"{CONNECTIONS_EACH} connections for each shard, {DEPTH} deep, on all CPUs. `perf` samples "
        f"every thread {SAMPLES_PER_SECOND:,} times a second. A sample counts, in the kernel too, "
        "if its stack has code that `benches/growth/shared_state.py` names. No quota is set."
    )
    return Result(list(lines), [method, *notes])

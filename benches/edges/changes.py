"""How soon an origin's writes are at an edge, and what many full edges cost it."""

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from harness.hpprd import PREFIX, Hpprd
from harness.ratios import Setup, await_caught_up
from harness.settling import metric

STORE_FOLDER = f"{PREFIX}//store/"
LAG_WRITES = 2000
EDGES = 100
# Writes a second, for how many seconds, and the target. At the first rate each travels alone.
LOADS = [(25, 4, ""), (3000, 2, "≥ 3,000")]


def lag(setup: Setup) -> None:
    for kind, flag, target in [("cache", "--upstream", "≤ 3"), ("full", "--follow", "≤ 10")]:
        with (
            setup.server(None) as origin,
            setup.server(None, f"{flag}={origin.vias['tcp']}") as edge,
        ):
            await_caught_up(edge)
            words = ["edge", f"--edge={edge.vias['udp']}", f"--writes={LAG_WRITES}", "--overwrite"]
            reports = [origin.load("tcp", *words, "--poll=20") for _ in range(setup.runs)]
        pairs = [(it["latency_us"]["p99"], it["write_latency_us"]["p50"]) for it in reports]
        measure = f"p99 to a new version at a {kind} edge, against a STORE's median"
        setup.add_ratio(measure, pairs, "µs", target)


def key_count(server: Hpprd) -> int:
    """How many keys the generator's STOREs have made there."""
    with server.local() as local:
        folders = local.rows(STORE_FOLDER)
        return sum(len(local.rows(STORE_FOLDER + folder)) for folder in folders)


def fed_per_cpu_second(setup: Setup, origin: Hpprd, edges: list[Hpprd], *words: str) -> float:
    """The origin's CPU time runs until every edge has every write. Those fill the other core."""
    before = origin.daemon.cpu_seconds()
    writes = origin.load("tcp", "store", *words, core=setup.server_core)["succeeded"]
    count = key_count(origin)
    for edge in edges:
        edge.daemon.wait_until(partial(has_keys, edge, count), 0.2)
    return float(writes) / (origin.daemon.cpu_seconds() - before)


def has_keys(edge: Hpprd, count: int) -> bool:
    return key_count(edge) == count


def fed_rates(setup: Setup, programs: Path) -> list[float]:
    with ExitStack() as stack:
        origin = stack.enter_context(setup.server(setup.server_core, programs=programs))
        flags = [f"--follow={origin.vias['tcp']}", "--cache-bytes=1MiB", "--segment-bytes=16MiB"]
        edges = [
            stack.enter_context(setup.server(setup.load_core, *flags, programs=programs))
            for _ in range(EDGES)
        ]
        for edge in edges:
            await_caught_up(edge)
        origin.daemon.wait_until(lambda: metric(origin.data, "watchers") == EDGES, 0.2)
        os.sync()
        loads = [[f"-n{rate * seconds}", f"--rate={rate}", "-d16"] for rate, seconds, _ in LOADS]
        return [fed_per_cpu_second(setup, origin, edges, *words) for words in loads]


def fan_out(setup: Setup) -> None:
    ours = fed_rates(setup, setup.programs)
    theirs = fed_rates(setup, setup.against) if setup.against else None
    for place, (rate, _, target) in enumerate(LOADS):
        measure = f"Writes fed to {EDGES} full edges, at {rate:,} a second"
        setup.add_figure(measure, ours[place], "a CPU second", target)
        if theirs:
            pair = (ours[place], theirs[place])
            setup.add_ratio(
                "The same, against the other build", [pair], "a CPU second", target and "≥ 5"
            )

"""Two shards against one."""

import os
from dataclasses import replace

from bench import Bench, Line, Repository, Result
from costs import CONNECTIONS, STORE, TCP_GET, UDP_GET, cost_line, costs_us

LIMIT = 1.15
FILLING_CONNECTIONS = 6


def fill_caches(repository: Repository) -> None:
    """Each shard has a cache of its own, and the system picks a shard for each connection."""
    for _ in range(FILLING_CONNECTIONS):
        repository.read_each(repository.objects)


def measure(bench: Bench, on_one_core: bool) -> list[Line]:
    lines, where = [], "one core" if on_one_core else "shared cores"
    with (
        bench.repository("one-shard", 1, is_pinned=on_one_core) as one,
        bench.repository("two-shards", 2, is_pinned=on_one_core) as two,
    ):
        for repository in (one, two):
            repository.grow_to(bench.objects)
            fill_caches(repository)
        for load in (UDP_GET, TCP_GET, STORE):
            load = replace(load, is_per_shard=on_one_core)
            costs = costs_us(bench, load, one, two, bench.load_core if on_one_core else None)
            lines.append(cost_line(f"{load.title}: two shards against one, {where}", *costs, LIMIT))
    return lines


def run(bench: Bench) -> Result:
    note = (
        f"Shards on shared cores: the server and its load share all {len(os.sched_getaffinity(0))} "
        f"CPUs, with {CONNECTIONS} connections in all. On one core: every shard is on the server's "
        f"core, with {CONNECTIONS} connections each, so that each is as busy as a single one."
    )
    return Result([*measure(bench, False), *measure(bench, True)], [note])

"""Small GETs beside the largest STOREs, and beside long listings, on one shard."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

from background import Pace, give_way, repeating
from bench import Bench, Repository, Result
from harness.commands import Failure
from harness.hpprd import seeded_folder
from harness.local import Local, request
from harness.markdown import figure
from latency import HotReads, p99_line

STORE_MIB = 32
STORES_PER_SECOND = 2
STORE_LIMIT = 3
LISTINGS_PER_SECOND = 2
LISTING_LIMIT = 5


def log_bytes(repository: Repository) -> int:
    return sum(path.stat().st_size for path in repository.segments())


def list_all(repository: Repository, local: Local) -> None:
    rows = local.ask(request("LIST", seeded_folder(repository.bench.size))).data.count(b"\n")
    if rows != repository.objects:
        raise Failure(f"a listing has {rows} rows, not {repository.objects}")


def p99_beside_listings_us(reads: HotReads, listings: Pace) -> float:
    with (
        reads.repository.server.local() as local,
        repeating(partial(list_all, reads.repository, local), LISTINGS_PER_SECOND, listings),
    ):
        return reads.p99_us()


def p99_beside_stores_us(reads: HotReads, store_rates: list[float]) -> float:
    repository, server = reads.repository, reads.repository.server
    # The STOREs are made ahead, so there must be enough to outlast the reads and their signing.
    count = math.ceil((1.3 * reads.wall_seconds + 2) * STORES_PER_SECOND)
    words = f"store --size={STORE_MIB}M -c1 -n{count} --rate={STORES_PER_SECOND}".split()
    words.append(f"--max-memory={(count + 1) * STORE_MIB}")
    with ThreadPoolExecutor(1, initializer=give_way) as pool:
        # Half, since the first STORE may land on zeros that were written ahead.
        begun = log_bytes(repository) + (STORE_MIB << 20) // 2
        stores = pool.submit(server.load, "tcp", *words)
        while log_bytes(repository) < begun and not stores.done():
            time.sleep(0.01)
        p99 = reads.p99_us()
        ended_early = stores.done()
        store_rates.append(stores.result()["per_second"])
    if ended_early:
        raise Failure("the large STOREs ended before the GETs did: is the machine busy?")
    server.settle()
    return p99


def run(bench: Bench) -> Result:
    store_rates: list[float] = []
    listings = Pace()
    with bench.repository("neighbours") as repository:
        repository.grow_to(bench.objects)
        reads = HotReads(repository)
        listed = bench.in_turn(reads.p99_us, partial(p99_beside_listings_us, reads, listings))
        stored = bench.in_turn(reads.p99_us, partial(p99_beside_stores_us, reads, store_rates))
    lines = [
        p99_line(f"p99 of small GETs, beside {STORE_MIB} MiB STOREs", *stored, STORE_LIMIT),
        p99_line("p99 of small GETs, beside long listings", *listed, LISTING_LIMIT),
    ]
    note = (
        f"Neighbours: {reads.describe()}. Beside them came {figure(median(store_rates))} STOREs of "
        f"{STORE_MIB} MiB or {figure(listings.per_second)} whole listings of {bench.objects:,} "
        "children a second, from clients that run at idle priority."
    )
    return Result(lines, [note])

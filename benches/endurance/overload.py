"""Twice the load that the server can serve, under which it must keep serving."""

import sys
from pathlib import Path
from statistics import median

from harness.commands import on_core, program
from harness.daemon import running
from harness.hpprd import Hpprd, Report, started
from harness.machine import two_cores

OBJECTS = 10_000
ROUNDS = 3
OVERLOAD_SECONDS = 4
MIN_SHARE = 0.8

# Closed loops that keep the server busy and lose nothing.
PEAK = {"tcp": "-n20000 -c64 -d16", "udp": "-n20000 -c256"}
# Room for all that is due, so that the excess reaches the server. A UDP socket has one request in
# flight, and is free again when that is answered or given up.
OVERLOAD = {"tcp": "-c256 -d100000", "udp": "-c11000 --timeout=0.3"}


def get(server: Hpprd, scheme: str, core: int, words: str) -> Report:
    shared = f"get --no-seed --objects={OBJECTS}"
    return server.load(scheme, *shared.split(), *words.split(), core=core, may_fail=True)


def measure(server: Hpprd, scheme: str, core: int) -> list[str]:
    peaks: list[Report] = []
    overloads: list[Report] = []
    for _ in range(ROUNDS):
        peaks.append(get(server, scheme, core, PEAK[scheme]))
        rate = 2 * median(report["per_second"] for report in peaks)
        words = f"{OVERLOAD[scheme]} --rate={rate} -n{round(rate * OVERLOAD_SECONDS)}"
        overloads.append(get(server, scheme, core, words))

    def of(reports: list[Report], field: str) -> float:
        return float(median(report[field] or 0 for report in reports))

    name = f"{scheme.upper()} GET"
    offered = of(overloads, "offered_per_second")
    row = f"| {name} | {offered:,.0f} |"
    misses = [f"{name}: {r['first_faults']['error']}" for r in peaks + overloads if r["errors"]]
    for field in ("per_second", "per_server_cpu_second"):
        peak, loaded = of(peaks, field), of(overloads, field)
        share = loaded / peak if peak else 0
        row += f" {peak:,.0f} | {loaded:,.0f} | {share:.0%} |"
        if share <= MIN_SHARE:
            misses.append(f"{name}: {field} fell to {share:.0%} of the peak")
    print(row, flush=True)
    if of(overloads, "unsent") > 0:
        misses.append(f"{name}: the generator could not send twice the peak")
    return misses


def run(programs: Path, folder: Path) -> list[str]:
    """Prints the figures, and gives the targets that were missed."""
    # The generator needs a core of its own to outrun the server, which leaves room for one shard.
    server_core, load_core = two_cores()
    # The server is more than half as fast as the generator, so a busy loop takes most of its core.
    busy_loop = on_core(server_core, sys.executable, "-c", "while True: pass")
    nice = [program("nice"), "-n5"]
    with (
        started(programs, folder, "--shards=1", core=server_core, launcher=nice) as server,
        running(busy_loop, folder / "busy-loop"),
    ):
        server.seed(OBJECTS)
        get(server, "tcp", load_core, PEAK["tcp"])
        print("\n| Load | Offered/s | Peak/s | Overloaded/s | Share ", end="")
        print("| Peak per CPU second | Overloaded | Share |\n|---|--:|--:|--:|--:|--:|--:|--:|")
        return [miss for scheme in PEAK for miss in measure(server, scheme, load_core)]

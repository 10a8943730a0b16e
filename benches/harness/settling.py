"""Tells when hpprd has done all the work that its writes have left behind."""

import socket
import time
from pathlib import Path

from .commands import Failure
from .daemon import Daemon

STEP_SECONDS = 0.1
IDLE_CPU_SHARE = 0.03
# An idle shard is still woken many times a second.
IDLE_CPU_SHARE_OF_A_SHARD = 0.01
# Merged runs are deleted with the next write of the index's state, which comes within a second.
QUIET_SECONDS = 1.2
WAIT_SECONDS = 900
INDEX_THREADS = ("hpprd-index", "hpprd-merge")


def metric(data: Path, start: str) -> float:
    """The sum of the samples whose names start with `hpprd_` and this."""
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(WAIT_SECONDS)
        link.connect(str(data / "status.sock"))
        link.sendall(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
        with link.makefile(encoding="utf-8") as lines:
            samples = [line for line in lines if line.startswith(f"hpprd_{start}")]
    # A series with labels appears with its first count.
    if not samples and "{" not in start:
        raise Failure(f"hpprd's metrics have no {start}")
    return sum(float(sample.split()[-1]) for sample in samples)


def is_busy_for_a_step(daemon: Daemon) -> bool:
    before = daemon.cpu_seconds()
    time.sleep(STEP_SECONDS)
    share, threads = (daemon.cpu_seconds() - before) / STEP_SECONDS, daemon.threads()
    shards = sum(name.startswith("hpprd-shard") for name, _ in threads)
    # A save or a merge that waits for the disk takes no CPU time.
    is_indexing = any(is_working and name.startswith(INDEX_THREADS) for name, is_working in threads)
    return is_indexing or share >= IDLE_CPU_SHARE + shards * IDLE_CPU_SHARE_OF_A_SHARD


def settle(daemon: Daemon, data: Path) -> float:
    """Gives the seconds in which it worked, which leaves out its waits for a timer."""
    busy_seconds = 0.0
    start = quiet_since = now = time.monotonic()
    while now - start < WAIT_SECONDS:
        is_busy = is_busy_for_a_step(daemon)
        before, now = now, time.monotonic()
        if is_busy:
            busy_seconds += now - before
            quiet_since = now
        elif now - quiet_since >= QUIET_SECONDS:
            # Asked seldom, since the answer counts as the server's CPU time.
            if not metric(data, "index_lag_entries"):
                return busy_seconds
            quiet_since = now
    raise Failure(f"hpprd's index has not caught up in {WAIT_SECONDS} s without a load")

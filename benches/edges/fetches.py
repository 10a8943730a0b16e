"""How often a cache edge asks its origin, and the memory that it takes."""

import os
import random
import signal
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPResponse

from costs import ORIGIN_GETS
from harness.commands import Failure
from harness.daemon import HOST
from harness.hpprd import Hpprd
from harness.ratios import Setup, port_of, site_flag
from harness.settling import metric
from proxy_cache import proxy_cache

# With its headers, an object takes about 16 KiB on both sides.
ZIPF_OBJECTS, ZIPF_SIZE, ZIPF_EXPONENT = 10_000, 15_700, 0.9
ZIPF_CACHE_BYTES = ZIPF_OBJECTS // 10 * (16 << 10)
WARM_UP_READS, COUNTED_READS, READS_PER_TRIM = 10_000, 30_000, 200
READERS = 1000
MANY_OBJECTS, MANY_SIZE, STEP_OBJECTS = 1_000_000, 128, 50_000
CACHE_MIB = 192


def count_misses(origin: Hpprd, port: int, trace: list[int], trim: Callable[[], None]) -> float:
    before = 0.0
    for start in range(0, len(trace), READS_PER_TRIM):
        if start == WARM_UP_READS:
            before = metric(origin.data, ORIGIN_GETS)
        with closing(HTTPConnection(HOST, port, timeout=30)) as connection:
            for number in trace[start : start + READS_PER_TRIM]:
                connection.request("GET", f"/{number}")
                if len(connection.getresponse().read()) != ZIPF_SIZE:
                    raise Failure(f"object {number} has another length")
        trim()
    return metric(origin.data, ORIGIN_GETS) - before


def zipf(setup: Setup) -> None:
    weights = [rank**-ZIPF_EXPONENT for rank in range(1, ZIPF_OBJECTS + 1)]
    trace = random.Random(1).choices(range(ZIPF_OBJECTS), weights, k=WARM_UP_READS + COUNTED_READS)
    flags = [site_flag(ZIPF_SIZE), "--cache-bytes=0", f"--disk-cache-bytes={ZIPF_CACHE_BYTES}"]
    with setup.origin(setup.load_core, ZIPF_OBJECTS, ZIPF_SIZE) as origin:
        with setup.cache_edge(origin, *flags) as edge:
            ours = count_misses(origin, port_of(edge, "http"), trace, lambda: None)
        with proxy_cache(setup, port_of(origin, "http"), ZIPF_CACHE_BYTES) as nginx:
            theirs = count_misses(origin, nginx.port, trace, nginx.trim)
    shares = (100 * ours / COUNTED_READS, 100 * theirs / COUNTED_READS)
    setup.add_ratio("Misses with a tenth of the data, against nginx", [shares], "%", "≤ 0.9")


def crowd(setup: Setup) -> None:
    with (
        setup.origin(setup.load_core, 1, 1024) as origin,
        setup.cache_edge(origin, site_flag(1024)) as edge,
        ExitStack() as stack,
    ):
        place = (HOST, port_of(edge, "http"))
        readers = [stack.enter_context(socket.create_connection(place, 30)) for _ in range(READERS)]
        # The edge learns that the site has no release.
        with closing(HTTPConnection(*place, timeout=30)) as first:
            first.request("GET", "/none")
            first.getresponse().read()
        before = metric(origin.data, ORIGIN_GETS)
        # So that all of them wait at once.
        os.kill(origin.daemon.process.pid, signal.SIGSTOP)
        try:
            for reader in readers:
                reader.sendall(f"GET /0 HTTP/1.1\r\nHost: {HOST}\r\n\r\n".encode())
            time.sleep(0.5)
        finally:
            os.kill(origin.daemon.process.pid, signal.SIGCONT)
        for reader in readers:
            with HTTPResponse(reader) as response:
                response.begin()
                if len(response.read()) != 1024:
                    raise Failure(f"a reader got status {response.status}")
        fetches = metric(origin.data, ORIGIN_GETS) - before
    setup.add_figure(f"Fetches for {READERS:,} readers of one packet", fetches, "", "≤ 1")


def memory(setup: Setup) -> None:
    with (
        setup.origin(setup.load_core, MANY_OBJECTS, MANY_SIZE) as origin,
        setup.cache_edge(origin, f"--cache-bytes={CACHE_MIB}MiB") as edge,
    ):
        for first in range(0, MANY_OBJECTS, STEP_OBJECTS):
            edge.read_each(STEP_OBJECTS, MANY_SIZE, first)
        if (count := metric(edge.data, "disk_cache_packets")) != MANY_OBJECTS:
            raise Failure(f"the edge has cached {count:.0f} packets")
        beyond = edge.daemon.counter("status", "VmHWM") / 1024 - CACHE_MIB
    measure = "Peak memory beyond `--cache-bytes`, with a million packets"
    setup.add_figure(measure, beyond, "MiB", "≤ 200")

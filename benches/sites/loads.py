"""The rows, and h2load's runs for them."""

import re
import time
from dataclasses import dataclass

from harness.commands import Failure, output_of
from harness.ratios import Setup
from sides import Side, nginx, ours

SMALL, LARGE = 1 << 10, 8 << 20
KEEP_ALIVE = ("--h1", "-c64")
CLOSE = "-HConnection: close"
HANDSHAKES_PER_SECOND = 1500
# Both sides send what they have buffered within this time.
FLUSH_SECONDS = 1.2


@dataclass(frozen=True)
class Row:
    measure: str
    target: str
    flags: tuple[str, ...]
    size: int = SMALL
    file_count: int = 10_000
    has_log: bool = False


ROWS = {
    "https": Row("1 KiB over HTTPS, keep-alive", "≥ 1.1", KEEP_ALIVE),
    "http2": Row("1 KiB over HTTP/2", "≥ 1.1", ("-c64", "-m1")),
    "streams": Row("The same, with 16 streams at once", "≥ 1.1", ("-c16", "-m16")),
    "large": Row("8 MiB over HTTPS", "≥ 0.9", ("--h1", "-c4"), LARGE, 1),
    "large-http2": Row("8 MiB over HTTP/2", "", ("-c4", "-m1"), LARGE, 1),
    "handshakes": Row("New TLS connections", "≥ 1.0", ("--h1", "-c16", CLOSE)),
    "log": Row("1 KiB with the access log", "≥ 1.1", KEEP_ALIVE, has_log=True),
}


def per_cpu_second(setup: Setup, side: Side, row: Row, seconds: int) -> float:
    """It fails unless every answer is a whole 200, and is in the log if there is one."""
    # h2load starts its clock again with each connection.
    length = f"-n{HANDSHAKES_PER_SECOND * seconds}" if CLOSE in row.flags else f"-D{seconds}"
    flags = [length, "-i", side.urls, "--tls13-ciphers=TLS_AES_128_GCM_SHA256", *row.flags]
    before = side.daemon.cpu_seconds()
    report = output_of("h2load", *flags, core=setup.load_core)
    time.sleep(FLUSH_SECONDS * row.has_log)
    cpu = side.daemon.cpu_seconds() - before
    found = re.search(r"(\d+) succeeded, 0 failed, 0 errored.*\((\d+)\) data", report, re.DOTALL)
    if not found or not 0 < int(found[1]) * row.size <= int(found[2]):
        raise Failure(f"not every request was answered:\n{report}")
    if row.has_log:
        if side.log.read_bytes().count(b"\n") < int(found[1]):
            raise Failure(f"{side.log} lacks lines")
        side.log.write_bytes(b"")
    # h2load stops in the middle of answers, and the server has paid for their first parts.
    return int(found[2]) / row.size / cpu


def measure(setup: Setup, row: Row) -> None:
    with (
        ours(setup, row.file_count, row.size, has_log=row.has_log) as one,
        nginx(setup, row.size, has_log=row.has_log) as other,
    ):
        for side in (one, other):
            per_cpu_second(setup, side, row, 2)
        pairs = setup.pairs(
            lambda: per_cpu_second(setup, one, row, setup.seconds),
            lambda: per_cpu_second(setup, other, row, setup.seconds),
        )
    setup.add_ratio(row.measure, pairs, "a CPU second", row.target)

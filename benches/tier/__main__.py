"""Measures hpprd with and without an object store, a SeaweedFS on loopback, and prints Markdown."""

import sys
import time
from pathlib import Path
from statistics import median

sys.dont_write_bytecode = True
sys.path.append(str(Path(__file__).resolve().parents[1]))

from harness.cli import build, new_parser, positive, run_main, scratch_folder
from harness.commands import output_of
from harness.hpprd import Hpprd, started
from harness.machine import describe, two_cores
from harness.markdown import figure, table
from harness.network import enter_own_network
from harness.seaweed import bucket_flags, seaweedfs

SIZE = 1024
HOT_OBJECTS = 5000
BUCKET = bucket_flags("tier")


def bytes_in(folder: Path, pattern: str) -> int:
    return sum(path.stat().st_size for path in folder.glob(pattern))


def get(server: Hpprd, core: int, words: str) -> tuple[float, float]:
    """The server's CPU time for a request, and the median latency, in microseconds."""
    report = server.load("tcp", "get", "--no-seed", f"--size={SIZE}", *words.split(), core=core)
    return 1e6 / report["per_server_cpu_second"], report["latency_us"]["p50"]


def main() -> None:
    parser = new_parser("tier", __doc__)
    parser.add_argument("--objects", type=positive, default=100_000, help="packets to store")
    parser.add_argument("--runs", type=positive, default=21, help="pairs of runs of hot GETs")
    arguments = parser.parse_args()
    programs, objects = (arguments.bin or build()).resolve(), arguments.objects
    enter_own_network()
    server_core, load_core = two_cores()
    tier = ["--shards=1", *BUCKET, "--local-bytes=0", "--segment-age=2s"]
    with (
        scratch_folder(arguments.dir) as folder,
        seaweedfs(folder / "store", load_core),
        started(programs, folder / "plain", "--shards=1", core=server_core) as plain,
        started(programs, folder / "tiered", *tier, core=server_core) as tiered,
    ):
        for server in (plain, tiered):
            server.seed(objects, SIZE)
        tiered.daemon.wait_until(lambda: not any(tiered.data.glob("log/*.seg")))
        hot = min(HOT_OBJECTS, objects // 2)
        for server in (plain, tiered):
            server.settle()
            server.read_each(hot, SIZE)
        words = f"--objects={hot} -d16 -n25000"
        pairs = []
        for run in range(arguments.runs + 1):
            # Each goes first in every other pair. The first pair earns the signers' tables.
            order = [plain, tiered][:: 1 if run % 2 else -1]
            costs = {server.data: get(server, load_core, words)[0] for server in order}
            pairs.append((costs[plain.data], costs[tiered.data]))
        cold_us, latency_us = get(tiered, load_core, f"--first={hot} --objects={objects - hot} -c1 -n500")

        start = time.monotonic()
        keys = ["--key", tiered.data / "repo.key"]
        output_of(programs / "hpprd", "restore", "--path", folder / "restored", *keys, *BUCKET)
        restore_seconds = time.monotonic() - start
        without, with_tier = map(median, zip(*pairs[1:]))
        rows = [
            ["A hot GET without the store, µs of CPU", figure(without)],
            ["A hot GET of an evicted packet, µs of CPU", figure(with_tier)],
            ["The median ratio of a pair", f"{median(b / a for a, b in pairs[1:]):.3f}"],
            ["A cold GET, µs of CPU", figure(cold_us)],
            ["A cold GET, median µs to the answer", figure(latency_us)],
            ["Log bytes for a packet", figure(bytes_in(plain.data, "log/*.seg") / objects)],
            ["Stub bytes for a packet", figure(bytes_in(tiered.data, "log/*.stub") / objects)],
            ["Packets restored in a second", figure(objects / restore_seconds)],
        ]
        print(f"{table(['Measure', 'Figure:'], rows)}\n\n{describe(folder)}")


run_main("tier", main)

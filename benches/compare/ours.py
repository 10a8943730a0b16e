"""The loads of our own tools."""

import json
from dataclasses import dataclass

from fanouts import EVENTS, STREAM
from harness.commands import Failure, output_of
from harness.daemon import HOST
from harness.hpprd import Report
from sample import Client, Sample
from servers import Hpprd, Server
from settings import LARGE_OBJECTS

# Each is new to the server once, which counts.
REPLAYED_REQUESTS = 10_000
SIGNED_BYTES = 2 << 30
REQUEST_HEAD_BYTES = 1024
# hpprd starts to save a few writes at most 5 s after them.
SETTLE_SECONDS = 5.8


def load(server: Server, scheme: str, words: str) -> Report:
    assert isinstance(server, Hpprd)
    return server.hpprd.load(scheme, *words.split(), core=server.setup.load_core)


def sample_of(report: Report, server_cpu_seconds: float) -> Sample:
    latency, is_one_each = report["latency_us"], report["signers"] == report["sent"]
    signatures = f"{report['signatures']}, {'one each' if is_one_each else report['signers']}"
    signatures = signatures if report["signers"] else "none"
    count, rate = report["succeeded"], report["per_second"]
    return Sample(count, rate, server_cpu_seconds, latency["p50"], latency["p99"], signatures)


def measure(server: Server, scheme: str, words: str, *, writes: bool = False) -> Sample:
    """Counts the server's time over the generator's whole life, so with its connecting."""
    assert isinstance(server, Hpprd)
    before = server.daemon.cpu_seconds()
    report = load(server, scheme, words)
    if writes:
        server.hpprd.settle()
    return sample_of(report, server.daemon.cpu_seconds() - before)


def objects_of(server: Server) -> str:
    objects, size = server.contents()
    return f"--objects={objects} --size={size} -c{server.connections()}"


@dataclass(frozen=True)
class Get(Client):
    scheme: str
    depth: int = 1
    replay: bool = False
    new_signers: bool = False

    def run(self, server: Server, count: int, seconds: int) -> Sample:
        count = min(max(count, server.setup.connections), SIGNED_BYTES // REQUEST_HEAD_BYTES)
        amount = f"-n{count}"
        if self.replay:
            amount = f"-n{REPLAYED_REQUESTS} --replay --duration={seconds}"
        # With a key for each request, the generator draws them at random and not from its seed.
        signers = count if self.new_signers else server.setup.signers
        words = f"get --no-seed {objects_of(server)} {amount} -d{self.depth} --signers={signers}"
        return measure(server, self.scheme, words)


@dataclass(frozen=True)
class Store(Client):
    depth: int = 1

    def run(self, server: Server, count: int, seconds: int) -> Sample:
        setup = server.setup
        count = min(count, SIGNED_BYTES // (REQUEST_HEAD_BYTES + setup.size))
        words = f"store {objects_of(server)} -n{count} -d{self.depth} --writers={setup.signers}"
        return measure(server, "tcp", words, writes=True)


@dataclass(frozen=True)
class Large(Client):
    # A load, up to the flag that takes the number of packets.
    words: str
    warm_up_count = 2 * LARGE_OBJECTS

    def run(self, server: Server, count: int, seconds: int) -> Sample:
        words = f"{self.words}={max(count, LARGE_OBJECTS)} {objects_of(server)}"
        return measure(server, "tcp", words)


@dataclass(frozen=True)
class Web(Client):
    """Plain HTTP by the generator, which reads and checks it as it does hpprd's own answers."""

    writes: bool = False

    def run(self, server: Server, count: int, seconds: int) -> Sample:
        setup, (port, path) = server.setup, server.web_place()
        words = f"web --json --via=http+{HOST}:{port} {objects_of(server)} --duration={seconds}"
        words += f" --path={path}{{}}?fsync=true --put" if self.writes else f" --path={path}{{}}"
        # The generator's clock leaves out the reads that it makes before the run.
        pid = f"--server-pid={server.daemon.working_pid()}"
        output = output_of(
            setup.programs / "hppr-loadgen", *words.split(), pid, core=setup.load_core
        )
        report = json.loads(output)
        return sample_of(report, report["server_cpu_seconds"])


class Watch(Client):
    warm_up_count = 500 * EVENTS.listeners

    def run(self, server: Server, count: int, seconds: int) -> Sample:
        # Subscribing is not counted for NATS, so this takes the generator's figure.
        shape = f"-c{EVENTS.listeners} -d{EVENTS.window} --events={EVENTS.messages(count)}"
        words = f"watch {shape} --size={server.setup.size} --settle={SETTLE_SECONDS}"
        report = load(server, "tcp", words)
        line_bytes = report["received_bytes"] / report["succeeded"]
        # The ends of the stream's parts come on top, which is to our own cost.
        if not 0.95 <= line_bytes / EVENTS.size <= 1.15:
            raise Failure(f"an event has {line_bytes:.0f} bytes, but NATS is given {EVENTS.size}")
        return sample_of(report, report["server_cpu_seconds"])


class Stream(Client):
    warm_up_count = 100 * STREAM.listeners

    def run(self, server: Server, count: int, seconds: int) -> Sample:
        shape = f"-c{STREAM.listeners} -d{STREAM.window} --size={STREAM.size}"
        words = f"stream {shape} --segments={STREAM.messages(count)}"
        return measure(server, "tcp", words, writes=True)


@dataclass(frozen=True)
class Signatures(Client):
    """One of the timings that hpprd takes of itself and of libsecp256k1, on the server's core."""

    field: str

    def run(self, server: Server, count: int, seconds: int) -> Sample:
        setup = server.setup
        field = self.field.format(kernel=setup.kernel)
        # An older build, as under --against, times all kinds at once.
        flags = [] if setup.kernel == "auto" else [f"--only={field}", f"--seconds={seconds}"]
        command = [setup.programs / "hpprd", "bench-signatures", *flags]
        timings = json.loads(output_of(*command, core=setup.server_core))
        rate = 1e9 / timings[field.removeprefix("auto_")]
        return Sample(rate * seconds, rate, seconds, signatures="")

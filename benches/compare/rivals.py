"""The loads of other servers' own tools."""

import csv
from dataclasses import dataclass

import nats_load
from fanouts import Shape
from harness.commands import Failure, output_of, pinned_to
from harness.daemon import HOST
from harness.wrk import read_by_wrk
from sample import Client, Sample
from servers import Nats, Redis, Server


class Wrk(Client):
    def run(self, server: Server, count: int, seconds: int) -> Sample:
        load = (server.contents(), server.connections(), seconds, server.setup.load_core)
        port, path = server.web_place()
        return Sample(*read_by_wrk(server.daemon, port, path, *load))


@dataclass(frozen=True)
class RedisBenchmark(Client):
    command: str
    depth: int = 1

    def run(self, server: Server, count: int, seconds: int) -> Sample:
        assert isinstance(server, Redis)
        setup = server.setup
        # The tool does not look at answers, so Redis's own count of successes is used.
        counter = "rdb_changes_since_last_save" if self.command == "set" else "keyspace_hits"
        served_before, cpu_before = server.counter(counter), server.daemon.cpu_seconds()
        output = output_of(
            *["redis-benchmark", "-h", HOST, "-p", server.port, "--csv", "-t", self.command],
            *["-n", count, "-c", setup.connections, "-P", self.depth],
            *["-r", setup.objects, "-d", setup.size],
            core=setup.load_core,
        )
        cpu = server.daemon.cpu_seconds() - cpu_before
        served = server.counter(counter) - served_before
        if served < count:
            raise Failure(f"Redis served {served} of {count} requests:\n{output}")
        result = next(csv.DictReader(output.splitlines()))
        p50, p99 = (float(result[f"{name}_latency_ms"]) * 1e3 for name in ("p50", "p99"))
        return Sample(served, float(result["rps"]), cpu, p50, p99)


class NatsFanout(Client):
    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.warm_up_count = 8 * shape.window * shape.listeners

    def run(self, server: Server, count: int, seconds: int) -> Sample:
        assert isinstance(server, Nats)
        shape, messages = self.shape, self.shape.messages(count)
        with pinned_to(server.setup.load_core):
            spent = nats_load.run(server.port, shape, messages, server.daemon.cpu_seconds)
        deliveries = messages * shape.listeners
        return Sample(deliveries, deliveries / spent.seconds, spent.server_cpu_seconds)

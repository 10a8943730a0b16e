"""Server CPU time for each request of a load, in two repositories."""

from dataclasses import dataclass
from statistics import median

from bench import Bench, Line, Repository
from harness.hpprd import Report
from harness.markdown import figure

# Enough for each of the signers to earn its table.
WARM_UP_REQUESTS = 8192
CONNECTIONS = 64


@dataclass(frozen=True)
class Load:
    title: str
    scheme: str
    words: str
    writes: bool = False
    connections: int = CONNECTIONS
    is_per_shard: bool = False

    def send(self, repository: Repository, requests: int, core: int | None) -> Report:
        bench = repository.bench
        objects = f"--objects={repository.objects} --size={bench.size} -n{requests}"
        connections = self.connections * (repository.shards if self.is_per_shard else 1)
        words = f"{self.words} {objects} -c{connections}".split()
        words += repository.key_flags if self.writes else [f"--first={bench.first}"]
        return repository.server.load(self.scheme, *words, core=core)

    def round_us(self, both: list[Repository], requests: int, core: int | None) -> list[float]:
        """One run in each repository. They share the wait for their indexes."""
        runs = []
        for repository in both:
            before = repository.server.daemon.cpu_seconds()
            count = self.send(repository, requests, core)["succeeded"]
            runs.append((repository.server, before, count))
        costs = []
        for server, before, count in runs:
            if self.writes:
                server.settle()
            costs.append((server.daemon.cpu_seconds() - before) / count * 1e6)
        return costs


UDP_GET = Load("UDP GET", "udp", "get --no-seed")
TCP_GET = Load("TCP GET, 16 deep", "tcp", "get --no-seed -d16")
STORE = Load("STORE", "tcp", "store --writers=64", writes=True)


def cost_line(what: str, baseline_us: float, grown_us: float, limit: float | None) -> Line:
    baseline, grown = (f"{figure(cost)} µs of CPU" for cost in (baseline_us, grown_us))
    return Line(what, baseline, grown, grown_us / baseline_us, limit)


def costs_us(
    bench: Bench, load: Load, baseline: Repository, grown: Repository, core: int | None
) -> tuple[float, float]:
    load.round_us([baseline, grown], min(WARM_UP_REQUESTS, bench.requests), core)
    rounds = [load.round_us([baseline, grown], bench.requests, core) for _ in range(bench.runs)]
    baseline_us, grown_us = map(median, zip(*rounds))
    return baseline_us, grown_us

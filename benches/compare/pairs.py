"""Runs a row and its rival in turn."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import mkdtemp

from harness.cli import progress
from harness.commands import Failure
from harness.machine import CpuWatch
from harness.markdown import figure
from rows import ROWS, Row
from sample import Sample
from servers import Server, start_servers
from settings import Setup

# A load that is given a count gets this much more than should fill its time.
MARGIN = 1.15
ATTEMPTS = 3


@dataclass
class Side:
    row: Row
    server: Server
    samples: list[Sample] = field(default_factory=list)
    rate: float = 0

    def warm_up(self) -> None:
        """Earns the signers their tables, and tells how much work fits into a run."""
        first = self.row.client.run(self.server, self.row.client.warm_up_count, 1)
        self.rate = self.row.client.run(self.server, round(first.per_second) + 1, 1).per_second

    def run(self, seconds: int) -> None:
        for _ in range(ATTEMPTS):
            count = max(1, round(self.rate * seconds * MARGIN))
            sample = self.row.client.run(self.server, count, seconds)
            if sample.server_cpu_seconds <= 0:
                raise Failure(f"{self.row.work} took too little CPU time: raise --seconds")
            self.rate = max(sample.per_second, (self.rate + sample.per_second) / 2)
            if sample.seconds >= 0.99 * seconds:
                self.samples.append(sample)
                return
        raise Failure(f"{self.row.work} cannot be made to last {seconds} s: lower --seconds")


@dataclass(frozen=True)
class Measured:
    # A row, and its rival if it has one.
    sides: list[Side]
    versions: list[str]
    others_share: float

    def ratios(self) -> list[float]:
        ours, theirs = (side.samples for side in self.sides)
        return [a.per_cpu_second / b.per_cpu_second for a, b in zip(ours, theirs, strict=True)]


def measure(setup: Setup, name: str, runs: int, seconds: int) -> Measured:
    """Its servers are started for it alone, and each goes first in every other pair."""
    rows = [ROWS[name] for name in (name, ROWS[name].against) if name]
    setup = replace(setup, folder=Path(mkdtemp(dir=setup.folder)))
    with ExitStack() as stack:
        servers = start_servers(stack, setup, [row.server for row in rows])
        sides = [Side(row, servers[row.server]) for row in rows]
        for side in sides:
            side.warm_up()
        watch = CpuWatch([server.daemon for server in servers.values()])
        for run in range(runs):
            for side in sides[:: -1 if run % 2 else 1]:
                side.run(seconds)
            rates = " against ".join(figure(side.samples[-1].per_cpu_second) for side in sides)
            progress(f"{name}, run {run + 1}: {rates} per CPU second")
        versions = [text for server in servers.values() for text in server.versions()]
        return Measured(sides, versions, watch.others_share())

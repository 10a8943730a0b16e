"""The p99 of small GETs at half of the rate that the server can serve."""

import time
from statistics import median

from bench import Line, Repository
from harness.hpprd import Report
from harness.markdown import figure

HOT_OBJECTS = 10_000


class HotReads:
    def __init__(self, repository: Repository) -> None:
        self.repository, self.bench = repository, repository.bench
        self.objects = min(HOT_OBJECTS, max(1, repository.objects // 10))
        repository.read_each(self.objects)
        peaks = [self.get(f"-n{self.bench.requests}")["per_second"] for _ in range(3)]
        self.rate = round(median(peaks) / 2)
        # How long the last run took, with its signing.
        self.wall_seconds = 0.0

    def get(self, *words: str) -> Report:
        shared = f"get --no-seed -c64 --objects={self.objects} --size={self.bench.size}".split()
        shared.append(f"--first={self.bench.first}")
        return self.repository.server.load("tcp", *shared, *words, core=self.bench.load_core)

    def p99_us(self) -> float:
        start = time.monotonic()
        report = self.get(f"--rate={self.rate}", f"-n{self.rate * self.bench.seconds}")
        self.wall_seconds = time.monotonic() - start
        return float(report["latency_us"]["p99"])

    def describe(self) -> str:
        return (
            f"{self.rate:,} fresh TCP GETs a second, half of the peak, of {self.objects:,} "
            f"packets for {self.bench.seconds} s, each timed from when it was due"
        )


def p99_line(what: str, quiet_us: float, disturbed_us: float, limit: float) -> Line:
    quiet, disturbed = (f"{figure(p99)} µs" for p99 in (quiet_us, disturbed_us))
    return Line(what, f"{quiet} when quiet", disturbed, disturbed_us / quiet_us, limit)

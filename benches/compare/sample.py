"""What one run of a load gives, and what a load must offer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from servers import Server


@dataclass(frozen=True)
class Sample:
    # Requests, checks or deliveries.
    count: float
    per_second: float
    server_cpu_seconds: float
    p50_us: float | None = None
    p99_us: float | None = None
    signatures: str = "none"

    @property
    def per_cpu_second(self) -> float:
        return self.count / self.server_cpu_seconds

    @property
    def seconds(self) -> float:
        return self.count / self.per_second


class Client(ABC):
    warm_up_count = 20_000

    @abstractmethod
    def run(self, server: Server, count: int, seconds: int) -> Sample:
        """Runs for `seconds` if the tool can, and else does about `count` pieces of work.

        A run with any failed request is a Failure.
        """

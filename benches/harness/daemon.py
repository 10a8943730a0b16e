"""A server's process: its start, its CPU time and its end."""

import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .commands import Failure, environment

HOST = "127.0.0.1"
START_SECONDS = 300
STOP_SECONDS = 30


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def cpu_clock(pid: int) -> int:
    """What clock_getcpuclockid(3) gives. It counts nanoseconds of all threads, ended ones too.

    io_uring's workers are threads of the process.
    """
    return (~pid << 3) | 2


def children_of(pid: int) -> list[int]:
    children = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            if int(path.read_bytes().rpartition(b") ")[2].split()[1]) == pid:
                children.append(int(path.parent.name))
    return children


@dataclass
class Daemon:
    process: subprocess.Popen[bytes]
    log: Path
    was_killed: bool = False

    def cpu_seconds(self) -> float:
        """User and system time so far, of every thread and child process."""
        pids = [self.process.pid, *children_of(self.process.pid)]
        return sum(time.clock_gettime(cpu_clock(pid)) for pid in pids)

    def working_pid(self) -> int:
        """Its one worker's, if it has one."""
        return (children_of(self.process.pid) or [self.process.pid])[0]

    def threads(self) -> list[tuple[str, bool]]:
        """Each one's name, and whether it runs or waits for a CPU or the disk."""
        threads = []
        for thread in Path(f"/proc/{self.process.pid}/task").iterdir():
            with suppress(OSError):
                name, _, fields = (thread / "stat").read_text().partition("(")[2].rpartition(") ")
                threads.append((name, fields.startswith(("R", "D"))))
        return threads

    def counter(self, file: str, name: str) -> int:
        """A number from one of the process's files in /proc."""
        for line in Path(f"/proc/{self.process.pid}/{file}").read_text().splitlines():
            if line.startswith(f"{name}:"):
                return int(line.split()[1])
        raise Failure(f"the server has no {name} in /proc: it may have ended")

    def wait_until(self, is_ready: Callable[[], bool], pause: float = 0.005) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not is_ready():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"{self.process.args!r} did not start:\n{self.log.read_text()}")
            time.sleep(pause)

    def kill(self) -> None:
        self.was_killed = True
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()


@contextmanager
def running(command: list[str], log: Path) -> Iterator[Daemon]:
    with log.open("w") as output:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment()
        )
    daemon = Daemon(process, log)
    try:
        yield daemon
    except (Failure, OSError):
        refuse_early_end(daemon)
        raise
    else:
        refuse_early_end(daemon)
    finally:
        process.terminate()
        try:
            process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            daemon.kill()


def refuse_early_end(daemon: Daemon) -> None:
    if (status := daemon.process.poll()) is not None and not daemon.was_killed:
        raise Failure(f"{daemon.process.args!r} ended with {status}:\n{daemon.log.read_text()}")

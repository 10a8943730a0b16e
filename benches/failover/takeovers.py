"""How long a writer that knows both servers goes without an acknowledgement."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from uuid import uuid4

from harness.cli import progress
from harness.commands import output_of
from harness.daemon import HOST
from harness.hpprd import Hpprd, started
from harness.ratios import Setup
from harness.seaweed import bucket_flags

LEASE_SECONDS = 10
SIZES = (1000, 1_000_000)
VIAS = [f"tcp+{HOST}:5001", f"tcp+{HOST}:5002"]
# An active server has seen a new standby by then.
SETTLING_SECONDS = 3.5


class Pair:
    def __init__(self, setup: Setup, folder: Path, stack: ExitStack, objects: int) -> None:
        self.setup, self.folder, self.stack, self.active = setup, folder, stack, 0
        self.flags = [*bucket_flags(uuid4().hex), "--durability=bucket", "--shards=1"]
        self.servers = [self.start(0)]
        self.servers[0].seed(objects, 128)
        self.flags += ["--standby", f"--key={self.servers[0].data}/repo.key"]
        self.servers.append(self.start(1))
        self.servers[1].settle()

    def start(self, number: int) -> Hpprd:
        flags = [*self.flags, f"--bind={VIAS[number]}"]
        server = started(self.setup.programs, self.folder / str(number), *flags)
        return self.stack.enter_context(server)

    def write(self) -> float:
        signer = f"ring1:ring0|file:{self.servers[0].data}/ring0.key"
        words = ["--via", ",".join(VIAS), "--signer", signer, "add", "//u/bench//k"]
        output_of(self.setup.programs / "hppr", *words)
        return time.monotonic()

    def pause_at(self, switch: Callable[[], object]) -> float:
        """The longest time between two acknowledgements."""
        time.sleep(SETTLING_SECONDS)
        times = [self.write()]
        with ThreadPoolExecutor(1) as threads:
            switching = threads.submit(switch)
            while not switching.done():
                times.append(self.write())
            switching.result()
        times.append(self.write())
        old, self.active = self.active, 1 - self.active
        if self.servers[old].daemon.process.poll() is not None:
            self.servers[old] = self.start(old)
        pause = max(later - earlier for earlier, later in pairwise(times))
        progress(f"{switch.__name__}: {pause:.2f} s")
        return pause

    def kill(self) -> None:
        self.servers[self.active].daemon.kill()

    def stop(self) -> None:
        daemon = self.servers[self.active].daemon
        daemon.was_killed = True
        daemon.process.terminate()
        daemon.process.wait()

    def promote(self) -> None:
        standby = self.servers[1 - self.active]
        output_of(self.setup.programs / "hpprd", "promote", "--path", standby.data)


def measure_takeovers(setup: Setup) -> None:
    for objects in SIZES:
        with setup.scratch() as folder, ExitStack() as stack:
            pair = Pair(setup, folder, stack, objects)
            rows = [("a kill", pair.kill, LEASE_SECONDS + 3)]
            if objects == SIZES[-1]:
                rows += [("`hpprd promote`", pair.promote, 1), ("a clean stop", pair.stop, 1)]
            for name, switch, target in rows:
                longest = max(pair.pause_at(switch) for _ in range(setup.runs))
                measure = f"Longest pause in writes at {name}, with {objects:,} packets"
                setup.add_figure(measure, longest, "s", f"≤ {target}")

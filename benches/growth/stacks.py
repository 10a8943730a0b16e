"""Samples a process's stacks with perf, and resolves them to source files and functions."""

import json
import re
import subprocess
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from harness.commands import Failure, output_of, program

# No multiple of a timer's rate.
SAMPLES_PER_SECOND = 1999
TOOLS = ("perf", "readelf", "llvm-symbolizer")
CODE_SEGMENT = re.compile(r"LOAD +(0x\w+) +(0x\w+) .* R E ")


class Frame(NamedTuple):
    file: str
    function: str


# The program's own frames, inlined ones too, from the innermost outwards.
Stack = tuple[Frame, ...]


@contextmanager
def recording(pid: int, file: Path) -> Iterator[None]:
    words = f"record -q -e cpu-clock -g -F {SAMPLES_PER_SECOND} --no-buildid-cache -p {pid}".split()
    log = file.with_suffix(".log")
    # perf starts its command once it samples, and ends with it.
    command = [program("perf"), *words, "-o", str(file), "--", "sh", "-c", "echo; exec cat"]
    with (
        log.open("w") as errors,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors
        ) as perf,
    ):
        if not (perf.stdout and perf.stdout.readline()):
            raise Failure(f"perf cannot sample the server:\n{log.read_text()}")
        yield
        perf.communicate()
    if perf.returncode:
        raise Failure(f"perf failed:\n{log.read_text()}")


def sampled_offsets(file: Path, name: str) -> Counter[tuple[int, ...]]:
    """For each sample, the offsets in the program of that name."""
    text = output_of("perf", "script", "-i", file, "-F", "ip,dso", "--no-inline")
    if "[kernel.kallsyms]" not in text:
        raise Failure("perf may not sample the kernel: run as root, or lower perf_event_paranoid")
    samples: Counter[tuple[int, ...]] = Counter()
    for sample in filter(str.strip, text.split("\n\n")):
        lines = (line.split(maxsplit=1) for line in sample.strip().splitlines())
        # A return address can belong to the line after the call.
        samples[
            tuple(
                int(offset, 16) - (depth > 0)
                for depth, (offset, owner) in enumerate(lines)
                if owner.endswith(f"/{name})")
            )
        ] += 1
    return samples


def resolve(binary: Path, offsets: list[int]) -> dict[int, Stack]:
    """perf's own `--inline` takes minutes for this."""
    if not (code := CODE_SEGMENT.search(output_of("readelf", "--segments", "--wide", binary))):
        raise Failure(f"{binary} has no code segment")
    shift = int(code[2], 16) - int(code[1], 16)
    command = [program("llvm-symbolizer"), f"--obj={binary}", "--inlines", "--output-style=JSON"]
    addresses = "".join(f"{offset + shift:#x}\n" for offset in offsets)
    result = subprocess.run(
        [*command, "--functions=short"],
        input=addresses,
        capture_output=True,
        text=True,
        check=False,
    )
    if result.returncode:
        raise Failure(f"llvm-symbolizer failed:\n{result.stderr}")
    answers = (json.loads(line).get("Symbol", []) for line in result.stdout.splitlines())
    return {
        offset: tuple(Frame(it["FileName"], it["FunctionName"].partition("<")[0]) for it in frames)
        for offset, frames in zip(offsets, answers, strict=True)
    }


def read_stacks(file: Path, binary: Path) -> Counter[Stack]:
    samples = sampled_offsets(file, binary.name)
    frames = resolve(binary, list({offset for sample in samples for offset in sample}))
    deep = sum(count for sample, count in samples.items() if len(sample) > 3)
    has_lines = any(frame.file.endswith(".rs") for stack in frames.values() for frame in stack)
    if not has_lines or 2 * deep < samples.total():
        raise Failure(f"{binary} needs frame pointers and line tables: leave out --bin")
    stacks: Counter[Stack] = Counter()
    for sample, count in samples.items():
        stacks[tuple(frame for offset in sample for frame in frames[offset])] += count
    return stacks

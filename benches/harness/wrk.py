"""Reads numbered objects by HTTP with wrk."""

from typing import NamedTuple

from .commands import Failure, output_of
from .daemon import HOST, Daemon

# Requests are made ahead, as hppr-loadgen's are.
SCRIPT = """
local requests, last, in_turn = {}, 0, false
function init(args)
  for index = 1, tonumber(args[1]) do requests[index] = wrk.format("GET", args[2] .. (index - 1)) end
  in_turn = args[3] == "True"
end
function request()
  last = in_turn and last % #requests + 1 or math.random(#requests)
  return requests[last]
end
function done(summary, latency)
  local e = summary.errors
  print("result", summary.requests, summary.duration, summary.bytes,
    e.connect + e.read + e.write + e.status + e.timeout,
    latency:percentile(50), latency:percentile(99))
end
"""


class WrkResult(NamedTuple):
    answers: float
    per_second: float
    server_cpu_seconds: float
    p50_us: float
    p99_us: float


def read_by_wrk(
    server: Daemon,
    port: int,
    path: str,
    contents: tuple[int, int],
    connections: int,
    seconds: int,
    core: int,
    in_turn: bool = False,
) -> WrkResult:
    """`contents` are the count of objects and their size. They are read at random, or `in_turn`."""
    (objects, size), script, url = (
        contents,
        server.log.with_name("load.lua"),
        f"http://{HOST}:{port}",
    )
    script.write_text(SCRIPT)
    flags = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=30s", "-s", script]
    before = server.cpu_seconds()
    output = output_of("wrk", *flags, url, "--", objects, path, in_turn, core=core)
    cpu = server.cpu_seconds() - before
    answers, micros, received, faults, p50, p99 = map(float, output.rpartition("result")[2].split())
    if faults or not answers or received < answers * size:
        raise Failure(f"{url} did not answer every request:\n{output}")
    # wrk stops in the middle of answers, and the server has paid for their first parts.
    answers = min(received / size, answers + connections)
    return WrkResult(answers, answers / micros * 1e6, cpu, p50, p99)

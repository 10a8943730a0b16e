"""The CPU time of a cache edge's hits and misses."""

from harness.commands import Failure
from harness.daemon import Daemon
from harness.hpprd import Hpprd
from harness.ratios import Setup, port_of, site_flag
from harness.settling import metric
from harness.wrk import read_by_wrk
from proxy_cache import proxy_cache

OBJECTS, SIZE, CONNECTIONS = 10_000, 1024, 64
GETS_PER_SECOND = 60_000
# More than either side can miss in a second.
MISSES_PER_SECOND = 40_000
ROOM_BYTES = 10 << 30
ORIGIN_GETS = 'requests_total{command="GET"'


def memory_hit(setup: Setup) -> None:
    def cost_us(server: Hpprd, seconds: int = setup.seconds) -> float:
        words = ["get", "--no-seed", f"--objects={OBJECTS}", f"-n{GETS_PER_SECOND * seconds}"]
        report = server.load("udp", *words, core=setup.load_core)
        return 1e6 / float(report["per_server_cpu_second"])

    with setup.origin(setup.server_core, OBJECTS, SIZE) as origin, setup.cache_edge(origin) as edge:
        for server in (edge, origin):
            server.read_each(OBJECTS, SIZE)
            cost_us(server, 1)
        pairs = setup.pairs(lambda: cost_us(edge), lambda: cost_us(origin))
    setup.add_ratio("CPU for a UDP GET from memory, against an origin", pairs, "µs", "≤ 1.05")


def per_cpu_second(
    setup: Setup, origin: Hpprd, daemon: Daemon, port: int, objects: int, *, misses: bool
) -> float:
    """It fails unless every request missed, or none did."""
    before = metric(origin.data, ORIGIN_GETS)
    result = read_by_wrk(
        daemon, port, "/", (objects, SIZE), CONNECTIONS, setup.seconds, setup.load_core, misses
    )
    fetches = metric(origin.data, ORIGIN_GETS) - before
    if abs(fetches - result.answers * misses) > 2 * CONNECTIONS * misses:
        raise Failure(f"{result.answers:.0f} requests made {fetches:.0f} fetches")
    return result.answers / result.server_cpu_seconds


def disk_hit(setup: Setup) -> None:
    with (
        setup.origin(setup.load_core, OBJECTS, SIZE) as origin,
        setup.cache_edge(origin, site_flag(SIZE), "--cache-bytes=0") as edge,
        proxy_cache(setup, port_of(origin, "http"), ROOM_BYTES, 2 * OBJECTS) as nginx,
    ):
        sides = [(edge.daemon, port_of(edge, "http")), (nginx.daemon, nginx.port)]
        for daemon, port in sides:
            read_by_wrk(daemon, port, "/", (OBJECTS, SIZE), CONNECTIONS, 4, setup.load_core, True)
        pairs = setup.pairs(
            lambda: per_cpu_second(setup, origin, *sides[0], OBJECTS, misses=False),
            lambda: per_cpu_second(setup, origin, *sides[1], OBJECTS, misses=False),
        )
    setup.add_ratio("A site's hit from the disk, against nginx", pairs, "a CPU second", "≥ 1.3")


def miss(setup: Setup) -> None:
    objects = MISSES_PER_SECOND * setup.seconds

    def ours() -> float:
        with setup.cache_edge(origin, site_flag(SIZE)) as edge:
            port = port_of(edge, "http")
            return per_cpu_second(setup, origin, edge.daemon, port, objects, misses=True)

    def theirs() -> float:
        with proxy_cache(setup, port_of(origin, "http"), ROOM_BYTES) as nginx:
            return per_cpu_second(setup, origin, nginx.daemon, nginx.port, objects, misses=True)

    with setup.origin(setup.load_core, objects, SIZE) as origin:
        pairs = setup.pairs(ours, theirs)
    setup.add_ratio("A site's miss, against nginx", pairs, "a CPU second", "≥ 0.7")

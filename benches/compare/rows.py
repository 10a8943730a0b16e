"""What is measured, and which two measurements each target compares."""

from dataclasses import dataclass

from fanouts import EVENTS, STREAM
from ours import Get, Large, Signatures, Store, Stream, Watch, Web
from rivals import NatsFanout, RedisBenchmark, Wrk
from sample import Client
from servers import (
    FullHpprd,
    Hpprd,
    LargeHpprd,
    LargeNginx,
    Nats,
    Nginx,
    Redis,
    SeaweedFs,
    SeededHpprd,
    SeededRedis,
    SeededSeaweedFs,
    Server,
)

IFMA = "avx512-ifma"


@dataclass(frozen=True)
class Row:
    work: str
    server: type[Server]
    client: Client
    # The row that this one's ratio is taken against.
    against: str | None = None
    # The least that the ratio should be, without IFMA and with it.
    targets: tuple[float, float] | None = None
    library: str | None = None

    @property
    def title(self) -> str:
        return self.library or self.server.title

    @property
    def depends_on_kernel(self) -> bool:
        return bool(self.against) and isinstance(self.client, Get | Signatures | Store)

    def target(self, kernel: str) -> float | None:
        return self.targets[kernel == IFMA] if self.targets else None


def secp256k1(work: str, field: str) -> Row:
    return Row(work, Hpprd, Signatures(field), library="libsecp256k1")


def get(work: str, client: Get, targets: tuple[float, float]) -> Row:
    return Row(work, SeededHpprd, client, "nginx-get", targets)


def large(work: str, words: str) -> Row:
    return Row(work, LargeHpprd, Large(words), "nginx-large", (1, 1))


# In the order in which they run and are shown.
ROWS = {
    "udp-get": get("UDP GET", Get("udp"), (0.87, 1.3)),
    "udp-get-many": Row("UDP GET among 100,000 objects", FullHpprd, Get("udp"), "nginx-get"),
    "udp-replay": get("UDP GET, replayed", Get("udp", replay=True), (2.5, 2.5)),
    "tcp-get": get("TCP GET, 1 deep", Get("tcp"), (0.67, 1)),
    "http-get": get("GET by HTTP `POST /hppr`", Get("http"), (0.67, 1)),
    "tcp-get-16": get("TCP GET, 16 deep", Get("tcp", 16), (1.1, 1.7)),
    "nginx-get": Row("one hot file", Nginx, Web()),
    "site": Row("A site's GET, read by wrk", SeededHpprd, Wrk(), "nginx-wrk", (1.2, 1.2)),
    "nginx-wrk": Row("one hot file, read by wrk", Nginx, Wrk()),
    "site-seaweedfs": Row("A site's GET", SeededHpprd, Web(), "seaweedfs-get"),
    "seaweedfs-get": Row("GET by name", SeededSeaweedFs, Web()),
    "redis-get": Row("GET", SeededRedis, RedisBenchmark("get")),
    "redis-get-16": Row("GET, 16 deep", SeededRedis, RedisBenchmark("get", 16)),
    "udp-new-signers": Row(
        "UDP GET, a new signer each",
        SeededHpprd,
        Get("udp", new_signers=True),
        "parse-and-schnorr",
        (1, 1.6),
    ),
    "parse-and-schnorr": secp256k1("key parse and check alone", "parse_and_schnorr_ns"),
    "signatures": Row(
        "Signature check, returning signers, batch of 32",
        Hpprd,
        Signatures("{kernel}_batch_ns"),
        "schnorr",
        (6, 12),
    ),
    "schnorr": secp256k1("Schnorr check", "schnorr_ns"),
    "large-get": large("GET of 8 MiB", "get --no-seed --requests"),
    "large-exchange": large("EXCHANGE of 8 MiB", "exchange --packets"),
    "nginx-large": Row("8 MiB with sendfile", LargeNginx, Web()),
    "large-wrk": Row("A site's 8 MiB, read by wrk", LargeHpprd, Wrk(), "nginx-large-wrk"),
    "nginx-large-wrk": Row("8 MiB with sendfile, read by wrk", LargeNginx, Wrk()),
    "store": Row("Durable STORE, 1 deep", Hpprd, Store(), "redis-set", (0.45, 0.45)),
    "store-16": Row("Durable STORE, 16 deep", Hpprd, Store(16), "redis-set", (0.8, 0.8)),
    "redis-set": Row("SET, `appendfsync always`", Redis, RedisBenchmark("set")),
    "store-seaweedfs": Row("Durable STORE, 1 deep", Hpprd, Store(), "seaweedfs-put"),
    "seaweedfs-put": Row("PUT with `fsync=true`", SeaweedFs, Web(writes=True)),
    "watch": Row("WATCH events to 1,000 watchers", Hpprd, Watch(), "nats-events", (2, 2)),
    "nats-events": Row(f"messages of {EVENTS.size} bytes", Nats, NatsFanout(EVENTS)),
    "stream": Row(
        "Stream segments of 64 KiB to 100 subscribers", Hpprd, Stream(), "nats-stream", (1.5, 1.5)
    ),
    "nats-stream": Row("64 KiB messages", Nats, NatsFanout(STREAM)),
}


def without_rivals(names: list[str]) -> list[str]:
    """A rival runs with each row that it is set against."""
    rivals = {ROWS[name].against for name in names}
    return [name for name in ROWS if name in names and name not in rivals]

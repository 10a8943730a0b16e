"""What a STORE costs when it waits for the bucket."""

from statistics import median
from uuid import uuid4

from harness.commands import Failure, output_of
from harness.hpprd import Hpprd
from harness.ratios import Setup
from harness.seaweed import NAME, S3, bucket_flags

LOW_RATE = 20
# A tail with one STORE of 1 KiB.
TAIL_BYTES = 1800


def flags_for(durability: str) -> list[str]:
    return [*bucket_flags(uuid4().hex), f"--durability={durability}"]


def measure_cost(setup: Setup) -> None:
    def rate(server: Hpprd) -> float:
        words = ["-c16", "-d16", f"--duration={setup.seconds}", f"-n{20_000 * setup.seconds}"]
        before = server.daemon.cpu_seconds()
        report = server.load("tcp", "store", *words, core=setup.load_core)
        server.settle()
        return float(
            report["per_second"] * report["seconds"] / (server.daemon.cpu_seconds() - before)
        )

    with (
        setup.server(setup.server_core, *flags_for("bucket")) as bucket,
        setup.server(setup.server_core, *flags_for("disk")) as disk,
    ):
        pairs = setup.pairs(lambda: rate(bucket), lambda: rate(disk))
    measure = "STOREs in a CPU second with `bucket`, against `disk`, 256 in flight"
    setup.add_ratio(measure, pairs, "", "≥ 0.7")


def put_micros(setup: Setup) -> float:
    """The median of conditional PUTs like a tail's, on one connection."""
    body, count = setup.folder / "tail", LOW_RATE * setup.seconds
    body.write_bytes(b"x" * TAIL_BYTES)
    words = ["--silent", "--aws-sigv4", "aws:amz:us-east-1:s3", "--user", f"{NAME}:{NAME}"]
    for header in ("x-amz-content-sha256: UNSIGNED-PAYLOAD", "If-None-Match: *"):
        words += ["--header", header]
    words += ["--request", "PUT", "--data-binary", f"@{body}", "--rate", f"{LOW_RATE}/s"]
    words += [
        "--write-out",
        "%{http_code} %{time_total}\n",
        f"{S3}/{NAME}/{uuid4().hex}/[1-{count}]",
    ]
    answers = [
        line.split() for line in output_of("curl", *words, core=setup.server_core).splitlines()
    ]
    if [answer[0] for answer in answers] != ["200"] * count:
        raise Failure(f"the store refused a PUT: {answers[0]}")
    return 1e6 * median(float(answer[1]) for answer in answers)


def measure_latency(setup: Setup) -> None:
    with setup.server(setup.server_core, *flags_for("bucket")) as server:

        def store_micros() -> float:
            words = ["-c1", f"--rate={LOW_RATE}", f"--duration={setup.seconds}"]
            report = server.load("tcp", "store", *words, core=setup.load_core)
            return float(report["latency_us"]["p50"])

        pairs = setup.pairs(store_micros, lambda: put_micros(setup))
    measure = f"A STORE's median µs with `bucket` at {LOW_RATE} a second, against a PUT's"
    setup.add_ratio(measure, pairs, "", "≤ 2")

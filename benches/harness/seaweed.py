"""A SeaweedFS as the object store. The network is our own, so the standard ports are free."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

from .commands import on_core
from .daemon import HOST, running

FILER, S3 = f"http://{HOST}:8888", f"http://{HOST}:8333"
# The bucket's name, and both of its keys.
NAME = "bench"


def bucket_flags(prefix: str) -> list[str]:
    return [f"--object-store=s3://{NAME}/{prefix}", f"--object-store-endpoint={S3}"]


def has_made_bucket() -> bool:
    request = Request(f"{FILER}/buckets/{NAME}/ready", bytes(8192), method="PUT")
    try:
        build_opener(ProxyHandler({})).open(request, timeout=30).close()
        # The S3 gateway starts some seconds after the filer.
        build_opener(ProxyHandler({})).open(f"{S3}/healthz", timeout=30).close()
    except OSError:
        return False
    return True


@contextmanager
def seaweedfs(folder: Path, core: int) -> Iterator[None]:
    folder.mkdir()
    os.environ.update(AWS_ACCESS_KEY_ID=NAME, AWS_SECRET_ACCESS_KEY=NAME, NO_PROXY=HOST)
    flags = [f"-ip={HOST}", f"-dir={folder}", "-master.peers=none", "-master.telemetry=false"]
    flags += ["-master.volumeSizeLimitMB=256", "-volume.max=64", "-volume.preStopSeconds=0"]
    with running(on_core(core, "weed", "server", "-s3", *flags), folder / "log") as daemon:
        daemon.wait_until(has_made_bucket)
        yield
        daemon.kill()

"""The two servers of a site, with one certificate."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.commands import output_of
from harness.daemon import HOST, Daemon, free_port
from harness.nginx import running_nginx
from harness.ratios import Setup, port_of

PREFIX = "//u/site//"


@dataclass(frozen=True)
class Side:
    daemon: Daemon
    # A file with a URL in each line.
    urls: Path
    log: Path


def make_certificate(folder: Path) -> None:
    """With the kind of key that certbot makes."""
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    files = ["-out", folder / "site.pem", "-keyout", folder / "site.key"]
    output_of("openssl", "req", "-x509", *key, "-subj", f"/CN={HOST}", *files)


def fill(folder: Path, count: int, size: int) -> Path:
    site = folder / "site"
    site.mkdir()
    for number in range(count):
        (site / f"{number}.bin").write_bytes(os.urandom(size))
    return site


def side_of(daemon: Daemon, port: int, folder: Path, count: int) -> Side:
    lines = (f"https://{HOST}:{port}/{number}.bin\n" for number in range(count))
    (folder / "urls").write_text("".join(lines))
    return Side(daemon, folder / "urls", folder / "access.log")


@contextmanager
def ours(setup: Setup, count: int, size: int, *, has_log: bool) -> Iterator[Side]:
    with setup.scratch() as folder:
        flags = [f"--bind=https+{HOST}:0", f"--site={HOST}={PREFIX}"]
        flags += [f"--tls-cert={setup.folder}/site.pem", f"--tls-key={setup.folder}/site.key"]
        flags += [f"--access-log={folder}/access.log"] * has_log
        with setup.server(setup.server_core, *flags) as server:
            site = fill(folder, count, size)
            output_of(setup.programs / "hppr", "--repo", server.data, "deploy", site, PREFIX)
            server.settle()
            yield side_of(server.daemon, port_of(server, "https"), folder, count)


@contextmanager
def nginx(setup: Setup, size: int, *, has_log: bool) -> Iterator[Side]:
    """It has one hot file."""
    with setup.scratch() as folder:
        port = free_port()
        settings = f"""
            access_log {"access.log combined buffer=256k flush=1s" if has_log else "off"};
            open_file_cache max=16 inactive=1h;
            open_file_cache_valid 1h;
            output_buffers 2 256k;
            server {{
                listen {HOST}:{port} ssl http2 backlog=4096;
                ssl_certificate {setup.folder}/site.pem;
                ssl_certificate_key {setup.folder}/site.key;
                ssl_protocols TLSv1.3;
                http2_chunk_size 16k;
                root {fill(folder, 1, size)};
            }}
        """
        with running_nginx(folder, setup.server_core, settings) as daemon:
            yield side_of(daemon, port, folder, 1)

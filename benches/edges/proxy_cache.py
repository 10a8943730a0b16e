"""nginx as a caching proxy of an origin's site, at its best."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from harness.daemon import HOST, Daemon, children_of, free_port
from harness.nginx import running_nginx
from harness.ratios import Setup


@dataclass(frozen=True)
class ProxyCache:
    daemon: Daemon
    port: int
    folder: Path
    limit_bytes: int

    def disk_bytes(self) -> int:
        total = 0
        for entry in os.scandir(self.folder / "cache"):
            with suppress(FileNotFoundError):
                total += entry.stat().st_blocks * 512
        return total

    def trim(self) -> None:
        """Its cache manager sleeps for 10 s at a time, and starts anew at a reload."""
        if self.disk_bytes() > self.limit_bytes:
            old = set(children_of(self.daemon.process.pid))
            self.daemon.process.send_signal(signal.SIGHUP)
            self.daemon.wait_until(lambda: self.disk_bytes() <= self.limit_bytes)
            self.daemon.wait_until(lambda: not old & set(children_of(self.daemon.process.pid)))


@contextmanager
def proxy_cache(
    setup: Setup, origin_port: int, limit_bytes: int, open_files: int = 0
) -> Iterator[ProxyCache]:
    with setup.scratch() as folder:
        port = free_port()
        settings = f"""
            access_log off;
            open_file_cache {f"max={open_files} inactive=1h" if open_files else "off"};
            open_file_cache_valid 1h;
            proxy_cache_path cache keys_zone=cache:64m max_size={limit_bytes} inactive=1d
                use_temp_path=off manager_files=100000 manager_threshold=10s;
            upstream origin {{
                server {HOST}:{origin_port};
                keepalive 128;
                keepalive_requests 1000000000;
            }}
            server {{
                listen {HOST}:{port} backlog=4096;
                location / {{
                    proxy_pass http://origin;
                    proxy_http_version 1.1;
                    proxy_set_header Host {HOST};
                    proxy_set_header Connection "";
                    proxy_ignore_headers Cache-Control;
                    proxy_cache cache;
                    proxy_cache_valid 200 1d;
                }}
            }}
        """
        with running_nginx(folder, setup.server_core, settings, open_files) as daemon:
            yield ProxyCache(daemon, port, folder, limit_bytes)

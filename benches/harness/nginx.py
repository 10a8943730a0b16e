"""An nginx with one worker, in a folder of its own."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .commands import on_core
from .daemon import Daemon, running


@contextmanager
def running_nginx(folder: Path, core: int, settings: str, open_files: int = 0) -> Iterator[Daemon]:
    """`settings` go into its `http` block."""
    kinds, config = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"), folder / "nginx.conf"
    config.write_text(f"""
        {"user root;" if os.geteuid() == 0 else ""}
        daemon off;
        pid nginx.pid;
        error_log stderr;
        worker_processes 1;
        worker_rlimit_nofile {open_files + 2048};
        events {{ worker_connections 1024; }}
        http {{
            {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            keepalive_requests 1000000000;
            {settings}
        }}
    """)
    command = on_core(core, "nginx", "-p", folder, "-e", "stderr", "-c", config)
    with running(command, folder / "log") as daemon:
        daemon.wait_until((folder / "nginx.pid").exists)
        yield daemon

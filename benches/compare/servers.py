"""Starts and seeds each server. All listen on loopback only."""

import os
import socket
import urllib.request
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from harness import hpprd
from harness.cli import progress
from harness.commands import Failure, on_core, output_of
from harness.daemon import HOST, START_SECONDS, Daemon, free_port, running
from settings import LARGE_BYTES, LARGE_CONNECTIONS, LARGE_OBJECTS, MANY_OBJECTS, Setup


class Server(ABC):
    title: str
    daemon: Daemon

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.folder = setup.folder / type(self).__name__.lower()
        self.folder.mkdir()

    @abstractmethod
    def start(self, stack: ExitStack) -> None:
        """Leaves it ready and seeded, until `stack` closes."""

    @abstractmethod
    def versions(self) -> list[str]: ...

    def contents(self) -> tuple[int, int]:
        """How many objects it is given, and their size."""
        return self.setup.objects, self.setup.size

    def connections(self) -> int:
        return LARGE_CONNECTIONS if self.contents()[1] == LARGE_BYTES else self.setup.connections

    def web_place(self) -> tuple[int, str]:
        """The port for plain HTTP, and the path to which an object's number is added."""
        raise Failure(f"{self.title} has nothing to read by HTTP")

    def launch(self, stack: ExitStack, *words: object) -> None:
        command = on_core(self.setup.server_core, *words)
        self.daemon = stack.enter_context(running(command, self.folder / "log"))

    def wait_for_log(self, text: str) -> None:
        self.daemon.wait_until(lambda: text in self.daemon.log.read_text())


def start_servers(
    stack: ExitStack, setup: Setup, kinds: list[type[Server]]
) -> dict[type[Server], Server]:
    servers = {kind: kind(setup) for kind in dict.fromkeys(kinds)}
    for kind, server in servers.items():
        server.start(stack)
        progress(f"started {kind.__name__} as process {server.daemon.process.pid}")
    # Otherwise a later row's syncs would pay for the seeding.
    os.sync()
    return servers


class Hpprd(Server):
    """An empty repository, so that writes do not change what the reading rows measure."""

    title = "hpprd"

    def start(self, stack: ExitStack) -> None:
        setup = self.setup
        # Only objects that the default limit would refuse need this.
        udp = ["--udp-max-response=65507"] if setup.size > 1200 else []
        # An older build, as under --against, may have no such flag.
        kernel = [] if setup.kernel == "auto" else [f"--signature-kernel={setup.kernel}"]
        flags = ["--shards=1", f"--site={HOST}={hpprd.seeded_folder(self.contents()[1])}"]
        flags += [*udp, *kernel]
        self.hpprd = stack.enter_context(
            hpprd.started(setup.programs, self.folder, *flags, core=setup.server_core)
        )
        self.daemon = self.hpprd.daemon

    def versions(self) -> list[str]:
        return [hpprd.version(self.setup.programs)]

    def web_place(self) -> tuple[int, str]:
        return int(self.hpprd.vias["http"].rpartition(":")[2]), "/"


class SeededHpprd(Hpprd):
    def start(self, stack: ExitStack) -> None:
        super().start(stack)
        objects, size = self.contents()
        self.hpprd.seed(objects, size)
        self.hpprd.settle()
        self.hpprd.read_each(objects, size)


class FullHpprd(SeededHpprd):
    def contents(self) -> tuple[int, int]:
        return MANY_OBJECTS, self.setup.size


class LargeHpprd(SeededHpprd):
    def contents(self) -> tuple[int, int]:
        return LARGE_OBJECTS, LARGE_BYTES


class Nginx(Server):
    """At its best: one hot file, which it keeps open."""

    title = "nginx"

    def contents(self) -> tuple[int, int]:
        return 1, self.setup.size

    def web_place(self) -> tuple[int, str]:
        return self.port, "/"

    def start(self, stack: ExitStack) -> None:
        self.port, root = free_port(), self.folder / "www"
        objects, size = self.contents()
        connections = 2 * self.setup.connections + 64
        root.mkdir()
        for index in range(objects):
            (root / str(index)).write_bytes(os.urandom(size))
        # Copying a small file costs nginx less than sendfile does.
        sendfile = "on" if size > 16 << 10 else "off"
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        config = self.folder / "nginx.conf"
        config.write_text(f"""
            {"user root;" if os.geteuid() == 0 else ""}
            daemon off;
            pid nginx.pid;
            error_log stderr;
            worker_processes 1;
            worker_rlimit_nofile {objects + 2 * connections};
            events {{ worker_connections {connections}; }}
            http {{
                {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
                access_log off;
                sendfile {sendfile};
                sendfile_max_chunk 0;
                tcp_nopush on;
                keepalive_requests 1000000000;
                open_file_cache max={objects + 1} inactive=1h;
                open_file_cache_valid 1h;
                server {{ listen {HOST}:{self.port} backlog=4096; root www; }}
            }}
        """)
        self.launch(stack, "nginx", "-p", self.folder, "-e", "stderr", "-c", config)
        # nginx writes this once it is listening.
        self.daemon.wait_until(Path(self.folder, "nginx.pid").exists)

    def versions(self) -> list[str]:
        nginx = output_of("nginx", "-v").strip().rpartition("/")[2]
        wrk = output_of("wrk", "--version", statuses=(0, 1)).split()[1]
        return [f"nginx {nginx}", f"wrk {wrk}"]


class LargeNginx(Nginx):
    def contents(self) -> tuple[int, int]:
        return LARGE_OBJECTS, LARGE_BYTES


class SeaweedFs(Server):
    """Master, volume server and filer in one process. Each write syncs its volume."""

    title = "SeaweedFS"
    flags: tuple[str, ...] = ()

    def start(self, stack: ExitStack) -> None:
        parts = ("master", "volume", "filer")
        ports = {f"{part}.{kind}": free_port() for part in parts for kind in ("port", "port.grpc")}
        self.port = ports["filer.port"]
        flags = [f"-ip={HOST}", f"-dir={self.folder}", "-master.peers=none", "-filer"]
        flags += ["-master.telemetry=false", "-master.volumeSizeLimitMB=256", "-volume.max=32"]
        flags += ["-volume.preStopSeconds=0", *(f"-{name}={port}" for name, port in ports.items())]
        self.launch(stack, "weed", "server", *flags, *self.flags)
        # Its orderly end takes a quarter of a minute.
        stack.callback(self.daemon.kill)
        self.daemon.wait_until(lambda: self.put(0))
        # Its first writes that come together can fail.
        with ThreadPoolExecutor(self.setup.connections) as pool:
            self.daemon.wait_until(lambda: all(list(pool.map(self.put, range(256)))))

    def put(self, index: int) -> bool:
        url = f"http://{HOST}:{self.port}{self.web_place()[1]}{index}"
        request = urllib.request.Request(url, os.urandom(self.setup.size), method="PUT")
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                request, None, 30
            ):
                return True
        except OSError:
            return False

    def web_place(self) -> tuple[int, str]:
        return self.port, "/objects/"

    def versions(self) -> list[str]:
        return ["SeaweedFS " + output_of("weed", "version").split()[2]]


class SeededSeaweedFs(SeaweedFs):
    """At its best: the filer keeps small objects itself, so a read asks no volume."""

    flags = ("-filer.saveToFilerLimit=4096",)

    def start(self, stack: ExitStack) -> None:
        super().start(stack)
        if not all(map(self.put, range(self.setup.objects))):
            raise Failure("SeaweedFS refused an object while it was seeded")


class Redis(Server):
    title = "Redis"
    # Rewrites are off, since hpprd does not compact its log during a run either.
    persistence = "appendonly yes\nappendfsync always\nauto-aof-rewrite-percentage 0"

    def start(self, stack: ExitStack) -> None:
        self.port, config = free_port(), self.folder / "redis.conf"
        config.write_text(f"""
            bind {HOST}
            port {self.port}
            dir "{self.folder}"
            save ""
            {self.persistence}
        """)
        self.launch(stack, "redis-server", config)
        self.wait_for_log("Ready to accept connections")

    def counter(self, name: str) -> int:
        info = output_of("redis-cli", "-h", HOST, "-p", self.port, "info")
        return int(info.partition(f"\n{name}:")[2].split()[0])

    def versions(self) -> list[str]:
        return ["Redis " + output_of("redis-server", "--version").partition("v=")[2].split()[0]]


class SeededRedis(Redis):
    persistence = "appendonly no"

    def start(self, stack: ExitStack) -> None:
        super().start(stack)
        with socket.create_connection((HOST, self.port), START_SECONDS) as link:
            replies = link.makefile("rb")
            for index in range(self.setup.objects):
                # redis-benchmark's own names for its keys.
                words = [b"SET", b"key:%012d" % index, os.urandom(self.setup.size)]
                link.sendall(b"*3\r\n" + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words))
                if (reply := replies.readline()) != b"+OK\r\n":
                    raise Failure(f"Redis answered {reply!r} while it was seeded")


class Nats(Server):
    """Core NATS, which keeps nothing. Go sizes its scheduler by the one core that it is given."""

    title = "NATS"

    def start(self, stack: ExitStack) -> None:
        self.port, config = free_port(), self.folder / "nats.conf"
        config.write_text(f"""
            listen: "{HOST}:{self.port}"
            write_deadline: "30s"
            ping_interval: "1h"
        """)
        self.launch(stack, "nats-server", "-c", config)
        self.wait_for_log("Server is ready")

    def versions(self) -> list[str]:
        return ["nats-server " + output_of("nats-server", "-v").strip().rpartition(" v")[2]]

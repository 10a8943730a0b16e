"""A client of hpprd's `local` listener, whose requests need no signature."""

import socket
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple, Self

from .commands import Failure

NULL_MARKLINE = "🖧: 0.H3\n".encode()
TIMEOUT_SECONDS = 60
# Few enough to fit into the socket's buffer, so that sending never waits for our own reading.
PIPELINE_DEPTH = 64


class Answer(NamedTuple):
    head: bytes
    data: bytes


def request(command: str, argument: str) -> bytes:
    data = argument.encode()
    return NULL_MARKLINE + f"API: 🖧{command}\nData-Length: {len(data)}\n\n".encode() + data


class Local:
    def __init__(self, path: str) -> None:
        self.link = socket.socket(socket.AF_UNIX)
        self.link.settimeout(TIMEOUT_SECONDS)
        self.link.connect(path)
        self.incoming = self.link.makefile("rb", 1 << 18)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.incoming.close()
        self.link.close()

    def ask(self, packet: bytes) -> Answer:
        self.link.sendall(packet)
        return self.receive()

    def rows(self, folder: str) -> list[str]:
        """LIST's, and none if the folder is not there."""
        try:
            return self.ask(request("LIST", folder)).data.decode().splitlines()
        except Failure as failure:
            if "ERROR NOT_FOUND" in str(failure):
                return []
            raise

    def ask_all(self, packets: Iterable[bytes]) -> Iterator[Answer]:
        rest = iter(packets)
        while batch := list(islice(rest, PIPELINE_DEPTH)):
            self.link.sendall(b"".join(batch))
            yield from (self.receive() for _ in batch)

    def receive(self) -> Answer:
        head = b""
        while (line := self.incoming.readline()) != b"\n":
            if not line:
                raise Failure("hpprd closed the local connection")
            head += line
        length = int(head.rpartition(b"Data-Length: ")[2])
        data = self.incoming.read(length)
        if len(data) < length or (head.startswith(NULL_MARKLINE) and b"\nStatus: ok\n" not in head):
            raise Failure(f"hpprd answered {data[:200]!r}")
        return Answer(head, data)

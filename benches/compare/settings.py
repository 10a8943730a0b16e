"""What all servers and clients of one comparison share."""

from dataclasses import dataclass
from pathlib import Path

LARGE_BYTES = 8 << 20
# As many as the generator's EXCHANGE load pulls from.
LARGE_OBJECTS = 32
LARGE_CONNECTIONS = 4
MANY_OBJECTS = 100_000


@dataclass(frozen=True)
class Setup:
    folder: Path
    programs: Path
    server_core: int
    load_core: int
    size: int
    objects: int
    connections: int
    signers: int
    # The arithmetic of hpprd's signature checks.
    kernel: str

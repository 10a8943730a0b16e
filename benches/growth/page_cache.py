"""Drops files from the page cache or loads them, and tells how much of them is in it."""

import ctypes
import mmap
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

LIBC = ctypes.CDLL(None, use_errno=True)


def evict(files: Iterable[Path]) -> None:
    """Pages that are dirty, or that a process has mapped, stay."""
    for path in files:
        # A merge deletes files.
        with suppress(FileNotFoundError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def load(files: Iterable[Path]) -> None:
    buffer = bytearray(1 << 20)
    for path in files:
        with suppress(FileNotFoundError), path.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass


def resident_bytes(path: Path) -> int:
    if not (size := path.stat().st_size):
        return 0
    flags = ctypes.create_string_buffer(-(-size // mmap.PAGESIZE))
    # A private mapping, since ctypes gives the address only of what can be written.
    with path.open("rb") as file, mmap.mmap(file.fileno(), size, access=mmap.ACCESS_COPY) as pages:
        start = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(pages)))
        if LIBC.mincore(start, ctypes.c_size_t(size), flags) != 0:
            raise OSError(ctypes.get_errno(), "mincore failed", str(path))
    return sum(flag & 1 for flag in flags.raw) * mmap.PAGESIZE

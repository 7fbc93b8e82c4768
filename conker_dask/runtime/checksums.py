"""CRC-32C, which is faster than reading: it seals what we write, and tells inputs apart."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import google_crc32c
import numpy as np

from conker_dask.runtime.location import ABSENT, Location

BLOCK = 1 << 20
SPAN = 64 * BLOCK  # what one thread reads in a row
READERS = 4
SEAL_BYTES = 4
_SEALED = 0x48674BC7  # the CRC-32C of any bytes followed by their own


def write_sealed(file: Location, *parts: Any) -> None:
    """Write contiguous buffers and then their checksum, as Zarr's crc32c codec does."""
    parts = tuple(np.frombuffer(part, np.uint8) for part in parts)
    file.write(*parts, _crc(parts).to_bytes(SEAL_BYTES, "little"))


def read_sealed(file: Location) -> memoryview | None:
    """What was sealed in a file; None if it is absent or damaged."""
    try:
        content = memoryview(file.read())
    except ABSENT:
        return None
    return (
        content[:-SEAL_BYTES] if content[SEAL_BYTES:] and _crc([content.obj]) == _SEALED else None
    )


def is_intact(file: Location, size: int) -> bool:
    """Whether a sealed file of `size` bytes still matches its checksum."""
    return size > SEAL_BYTES and _crc(_blocks(file, 0, size)) == _SEALED


def content_hash(file: Location, size: int) -> str:
    """SHA-256 of the first block and the CRC of each block: SHA alone is five times slower."""

    step = max(size, 1) if file.in_archive else SPAN  # there, to seek is to decode from the start

    def span(start: int) -> bytes:
        parts: list[bytes] = []
        for block in _blocks(file, start, min(start + step, size)):
            if not start and not parts:
                parts.append(hashlib.sha256(block).digest())
            parts.append(_crc([block]).to_bytes(SEAL_BYTES, "little"))
        return b"".join(parts)

    with ThreadPoolExecutor(READERS) as pool:
        spans = b"".join(pool.map(span, range(0, size, step)))
    return hashlib.sha256(b"%d %b" % (size, spans)).hexdigest()[:24]


def _crc(parts: Any) -> int:
    crc = 0
    for part in parts:
        crc = google_crc32c.extend(crc, part)
    return crc


def _blocks(file: Location, start: int, stop: int) -> Iterator[bytes]:
    with file.reaching(), file.open() as stream:
        if start:
            stream.seek(start)
        for at in range(start, stop, BLOCK):
            yield stream.read(min(BLOCK, stop - at))

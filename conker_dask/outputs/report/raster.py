"""Arrays as PNG images inside a page: a byte a value, where SVG rectangles would take sixty."""

from __future__ import annotations

import base64
import struct
import zlib

import numpy as np

Ramp = tuple[str, ...]
DIVERGING: Ramp = ("#08386b", "#4690c4", "#f8f8f8", "#dc6a48", "#700a20")
SEQUENTIAL: Ramp = ("#fdfbe6", "#9fd6bc", "#3a9ec2", "#24489a", "#0a1a4a")
MISSING = b"\xd0\xd0\xd0"
LEVELS = 255


def data_url(values: np.ndarray, low: float, high: float, ramp: Ramp) -> str:
    """The image of `values`, with row 0 at the bottom and NaN in grey."""
    with np.errstate(over="ignore", invalid="ignore"):
        levels = np.rint(np.clip((values[::-1] - low) / (high - low), 0, 1) * (LEVELS - 1))
    rows = np.zeros((values.shape[0], values.shape[1] + 1), np.uint8)  # each starts with filter 0
    rows[:, 1:] = np.where(np.isnan(levels), LEVELS, levels)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", values.shape[1], values.shape[0], 8, 3, 0, 0, 0),
        b"PLTE": _palette(ramp) + MISSING,
        b"IDAT": zlib.compress(rows.tobytes(), 3),
        b"IEND": b"",
    }
    png = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks.items()
    )
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _palette(ramp: Ramp) -> bytes:
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in ramp])
    places = np.linspace(0, len(ramp) - 1, LEVELS)
    channels = [np.interp(places, range(len(ramp)), channel) for channel in stops.T]
    return np.rint(channels).astype(np.uint8).T.tobytes()

"""FITS tables written piece by piece."""

import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from conker_dask.errors import ConkerError

BLOCK = 2880  # bytes; FITS pads each header and data section to a multiple


def write_table(
    path: Path,
    pieces: Iterable[NDArray[np.void]],
    *,
    dtype: np.dtype[np.void],
    rows: int,
    cards: Mapping[str, tuple[object, str]],
) -> None:
    """Write `rows` big-endian rows as a binary table. `path` appears only when it is complete."""
    from astropy.io import fits

    header = fits.BinTableHDU(np.empty(0, dtype)).header
    header.update(NAXIS2=rows, TUNIT1="deg", TUNIT2="deg", **cards)
    # Hidden, and not named .fits, so that no pattern matches an unfinished file.
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii"))
            for piece in pieces:
                file.write(piece.view(np.uint8).data)
            file.write(bytes(-file.tell() % BLOCK))
        partial.replace(path)
    except OSError as error:
        raise ConkerError(
            f"{path}: cannot write {rows * dtype.itemsize / 1e6:,.1f} MB ({error.strerror}).\n"
            "Choose another folder with --out."
        ) from error
    finally:
        if partial.exists():
            partial.unlink()

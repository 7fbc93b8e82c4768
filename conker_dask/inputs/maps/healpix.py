"""HEALPix maps: survey footprints and labelled regions of the sky."""

from __future__ import annotations

import hashlib
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError, warn
from conker_dask.inputs.files import File
from conker_dask.inputs.formats import sources
from conker_dask.inputs.table import Table, parse_number

UNSEEN = -1.6375e30
_FRAMES = {
    r"C|Q|CEL\w*|EQU?|EQUAT\w*|ICRS|FK5|J2000|": "",
    r"G|GAL\w*": "galactic",
    r"E|ECL\w*": "barycentricmeanecliptic",
}


@dataclass(frozen=True, eq=False)
class SkyMap:
    """A value per pixel, and NaN where there is none. Directions are equatorial."""

    label: str
    nside: int
    nested: bool
    values: np.ndarray
    pixels: np.ndarray | None = None  # those listed, in rising order; None for the whole sky
    rotation: np.ndarray | None = None  # from equatorial axes to the map's

    def _base(self) -> Any:
        from ducc0.healpix import Healpix_Base

        return Healpix_Base(self.nside, "NEST" if self.nested else "RING")

    def at(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The values in the directions of these vectors."""
        vectors = np.stack(np.broadcast_arrays(x, y, z), axis=-1).astype(float, copy=False)
        if self.rotation is not None:
            vectors = vectors @ self.rotation.T
        if not vectors.size:
            return np.empty(vectors.shape[:-1])
        pixels = self._base().vec2pix(vectors)
        if self.pixels is None:
            return self.values[pixels]
        rows = np.searchsorted(self.pixels, pixels).clip(max=len(self.pixels) - 1)
        return np.where(self.pixels[rows] == pixels, self.values[rows], np.nan)

    def directions(self, rows: np.ndarray) -> np.ndarray:
        """Unit vectors, on (3, row), to the centres of the pixels of `values[rows]`."""
        vectors = self._base().pix2vec(rows if self.pixels is None else self.pixels[rows])
        return (vectors if self.rotation is None else vectors @ self.rotation).T

    def fingerprint(self) -> str:
        content = hashlib.sha256(f"{self.nside} {self.nested}".encode())
        for array in (self.values, self.pixels, self.rotation):
            content.update(b"" if array is None else np.ascontiguousarray(array).data)
        return content.hexdigest()[:24]


def read_healpix(source: Any) -> SkyMap:
    """A HEALPix FITS file in either ordering, whole or partial; or a 1-d array in RING order.

    "map.fits[NAME]" chooses a column or an HDU; the default is the first.
    """
    if isinstance(source, SkyMap):
        return source
    if not sources.is_path(source):
        return _whole("the HEALPix array", _numbers(source, "the HEALPix array"), nested=False)
    file = sources.one_file(source, "a HEALPix map")
    header, table, name = _table(file)
    ordering = header.get("ORDERING", "").upper()
    if ordering not in ("RING", "NESTED", "NEST"):
        raise ConkerError(
            f"{file.label}: its ORDERING is {ordering or 'not given'}, and a HEALPix map needs "
            "RING or NESTED.\nSave the map with healpy.write_map, or add that keyword."
        )
    nested, rotation = ordering != "RING", _rotation(file.label, header.get("COORDSYS", "C"))
    names = {column.name.upper(): column.name for column in table.columns}
    explicit = header.get("INDXSCHM", "").upper() == "EXPLICIT" or "PIXEL" in names
    index = names.pop("PIXEL" if "PIXEL" in names else next(iter(names))) if explicit else None
    if (name := name or next(iter(names), "")) not in names:
        raise ConkerError(f"{file.label}: no such column of values. There are: {list(names)}.")

    def whole(column: str) -> np.ndarray:
        return np.ma.concatenate(
            [b[column].flatten() for b in table.blocks((0, table.rows), [column])]
        )

    pixels: Any = np.asarray(whole(index)) if index else None
    values = _numbers(whole(names[name]), file.label, parse_number(header.get("BAD_DATA")))
    nside = int(parse_number(header.get("NSIDE")) or 0)
    if pixels is None and (not nside or len(values) == 12 * nside**2):
        return _whole(file.label, values, nested=nested, rotation=rotation)
    if pixels is None:
        first, last = header.get("FIRSTPIX", 0), header.get("LASTPIX", 12 * nside**2 - 1)
        pixels = np.arange(int(first), int(last) + 1)
    pixels, rows = np.unique(pixels.ravel().astype(np.int64), return_index=True)
    if not 0 < len(pixels) == len(values) or pixels[0] < 0 or pixels[-1] >= 12 * nside**2:
        raise ConkerError(
            f"{file.label}: its {len(values):,} values do not belong to different pixels of "
            f"NSIDE {nside}. Check that keyword and the pixel numbers."
        )
    _check_nested(file.label, nside, nested)
    return SkyMap(file.label, nside, nested, values[rows], pixels, rotation)


def _table(file: File) -> tuple[dict[str, str], Table, str]:
    """The header and table of the map, and the column if the selector names one."""
    from conker_dask.inputs.formats import fits

    if sources.format_of(file) != "fits":
        raise ConkerError(
            f"{file.label} is not a FITS file. Save the HEALPix map with healpy.write_map, "
            "which records its ordering."
        )
    wanted, found = file.selector.upper(), None
    for hdu in (hdu for hdu in fits.hdus(file) if hdu.is_table and hdu.shape()[0]):
        table = fits.table_of(hdu)
        found = found or (hdu.cards, table, wanted)
        if not wanted or any(column.name.upper() == wanted for column in table.columns):
            return hdu.cards, table, wanted
        if wanted in map(str.upper, hdu.names):
            return hdu.cards, table, ""
    if found is None:
        raise ConkerError(f"{file.label} holds no table, so it is not a HEALPix map.")
    return found


def _numbers(source: Any, label: str, bad: float | None = None) -> np.ndarray:
    given = np.ma.asarray(source)
    if given.ndim != 1 or given.dtype.kind not in "fiub":
        raise ConkerError(
            f"{label} must hold one number per pixel, not {given.dtype}{given.shape}."
        )
    values = np.ma.filled(given.astype(np.promote_types(given.dtype, np.float32)), np.nan)
    values[np.abs(values / UNSEEN - 1) < 1e-5] = np.nan
    if bad is not None:  # a header holds fewer digits than a float
        values[np.abs(values - bad) <= 2e-7 * abs(bad)] = np.nan
    return values


def _whole(label: str, values: np.ndarray, *, nested: bool, rotation: Any = None) -> SkyMap:
    nside = math.isqrt(len(values) // 12)
    if not nside or len(values) != 12 * nside**2:
        raise ConkerError(f"{label} has {len(values):,} values; a HEALPix map has 12 Nside**2.")
    _check_nested(label, nside, nested)
    return SkyMap(label, nside, nested, values, None, rotation)


def _check_nested(label: str, nside: int, nested: bool) -> None:
    if nested and nside & (nside - 1):
        raise ConkerError(f"{label} is NESTED with Nside {nside}, which must be a power of two.")


def _rotation(label: str, system: str) -> np.ndarray | None:
    frames = [frame for names, frame in _FRAMES.items() if re.fullmatch(names, system.upper())]
    if not frames and system.upper() not in ("UNKNOWN", "NONE", "UNDEFINED"):
        raise ConkerError(f"{label}: its COORDSYS is {system}; it must be C, G or E.")
    if not frames:
        warn(f"{label}: its COORDSYS is {system}; taking it as equatorial. Set it to C, G or E.")
    if not any(frames):
        return None
    from astropy.coordinates import SkyCoord

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg").transform_to(frames[0])
    return np.asarray(axes.cartesian.xyz)

"""Angles that need more than a factor to become ICRS degrees. Astropy does the work."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.expressions import Ref
from conker_dask.inputs.table import Block, reals, strings

# The columns of CDS and AAS tables: the whole units, then the minutes, seconds and sign.
SPLIT_ANGLES = {"RAh": ("RAm", "RAs"), "DEd": ("DEm", "DEs", "DE-")}
_SEXAGESIMAL = re.compile(r"[-+\N{MINUS SIGN}]?(\d[\d.]*)\s*(?:[hd°ʰ]|([: ])\s*\d)")


def sexagesimal_cells(values: np.ndarray) -> list[re.Match[str]]:
    """The cells such as "10:15:17.8", if they are most of those that hold anything."""
    if values.dtype.kind not in "SUOT":
        return []
    texts = strings(values)
    found = list(filter(None, map(_SEXAGESIMAL.match, texts[np.isnan(reals(values))].tolist())))
    return found if len(found) > np.isfinite(reals(values)).sum() else []


@dataclass(frozen=True, kw_only=True)
class Sexagesimal(Ref):
    """An angle in hours or degrees, minutes and seconds, read as degrees."""

    hours: bool

    @property
    def names(self) -> tuple[str, ...]:
        return (*super().names, *SPLIT_ANGLES.get(self.name, ()))

    def read(self, block: Block) -> np.ndarray:
        if self.name not in SPLIT_ANGLES:
            return np.array([self._degrees(text) for text in strings(self.stored(block)).tolist()])
        minutes, seconds, *sign = (block[name] for name in SPLIT_ANGLES[self.name])
        angle = reals(self.stored(block)) + reals(minutes) / 60 + reals(seconds) / 3600
        south = np.isin(strings(sign[0].astype(object)), ["-", "\N{MINUS SIGN}"]) if sign else False
        return np.where(south, -angle, angle) * (15 if self.hours else 1)

    def _degrees(self, text: str) -> float:
        from astropy.coordinates import Angle

        try:
            unit = "hourangle" if self.hours else "deg"
            return Angle(text.replace(",", "."), unit).deg if _SEXAGESIMAL.match(text) else np.nan
        except ValueError:
            return np.nan


@dataclass(frozen=True, kw_only=True)
class Turned(Ref):
    """ICRS RA or Dec in degrees, from the longitude and latitude of another frame."""

    axis: int
    angles: tuple[Ref, ...]
    scales: tuple[float, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for angle in self.angles for name in angle.names)

    def read(self, block: Block) -> np.ndarray:
        if (key := "\0icrs") not in block:  # both axes come of one transformation
            lon, lat = (
                reals(a.read(block)) * s for a, s in zip(self.angles, self.scales, strict=True)
            )
            block[key] = both = np.array([lon, lat])
            # Impossible angles stay as they are, to be refused as such.
            valid = (lon >= -360) & (lon <= 720) & (np.abs(lat) <= 90.00001)
            both[:, valid] = _icrs(lon[valid], lat[valid].clip(-90, 90), self.frame)
        return block[key][self.axis]


def frame_name(frame: Any) -> str:
    if isinstance(frame, str):
        return frame
    return f"{frame.name} {getattr(frame, 'equinox', '')}".strip()


def family(frame: Any) -> str:
    """Frames of one family share the names of their angles."""
    name = "icrs" if frame is None else frame_name(frame)
    return (
        "equatorial" if name.startswith(("icrs", "fk")) else "ecliptic" * ("eclip" in name) or name
    )


def is_equatorial(frame: Any) -> bool:
    return family(frame) == "equatorial"


def _icrs(lon: np.ndarray, lat: np.ndarray, frame: Any) -> tuple[np.ndarray, np.ndarray]:
    from astropy import coordinates, units

    if isinstance(frame, str):
        frame = coordinates.frame_transform_graph.lookup_name(frame)()
    directions = coordinates.UnitSphericalRepresentation(lon << units.deg, lat << units.deg)
    try:
        turned = frame.realize_frame(directions).transform_to(coordinates.ICRS()).spherical
    except (ValueError, TypeError, coordinates.ConvertError) as error:
        raise ConkerError(
            f"Directions in the frame {frame.name} cannot be turned to ICRS ({error}).\n"
            "Transform the positions with astropy, and save them as RA and Dec."
        ) from None
    return turned.lon.deg, turned.lat.deg

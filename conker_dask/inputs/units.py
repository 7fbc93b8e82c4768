"""Declared units as scale factors. Usual spellings are known here, to spare importing astropy."""

import math
import re

_SCALES = {
    "deg": {
        **dict.fromkeys(["deg", "degree", "degrees", "degs", "°", "decimaldegrees"], 1.0),
        **dict.fromkeys(["rad", "radian", "radians"], 180 / math.pi),
        **dict.fromkeys(["h", "hr", "hour", "hours", "hourangle"], 15.0),
        "arcmin": 1 / 60,
        "arcsec": 1 / 3600,
    },
    "Mpc": {"mpc": 1.0, "cmpc": 1.0, "kpc": 1e-3, "ckpc": 1e-3, "gpc": 1e3, "pc": 1e-6},
    "km/s": {"km/s": 1.0, "kms-1": 1.0, "km/sec": 1.0, "kms": 1.0, "m/s": 1e-3, "ms-1": 1e-3},
}
_PER_H = re.compile(r"/\s*(?:little)?h\b|(?<![a-z])(?:little)?h\s*(?:\^|\*\*)?\s*[({]?-1[)}]?")


def is_blank(unit: str) -> bool:
    return unit.strip().lower() in ("", "-", "--", "---", "1", "none", "dimensionless", "unitless")


def scale_to(unit: str, target: str) -> float | None:
    """The factor from `unit` to "deg", "Mpc" or "km/s"; None if it is no such unit."""
    if is_blank(unit):
        return None
    key = re.sub(r"[\s.*^(){}\[\]]", "", unit.lower())
    if any(key in scales for scales in _SCALES.values()):
        return _SCALES[target].get(key)
    from astropy import units

    try:
        return float(units.Unit(unit).to(target))
    except (ValueError, TypeError):
        return None


def length_scale(unit: str) -> tuple[float | None, bool]:
    """The factor from `unit` to Mpc or Mpc/h, and whether it is the latter."""
    rest, per_h = _PER_H.subn("", unit)
    return scale_to(rest.strip(" *."), "Mpc"), bool(per_h)

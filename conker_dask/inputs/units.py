"""Declared units as scale factors. Usual spellings are known here, to spare importing astropy."""

import math
import re
from contextlib import suppress

_SCALES = {
    "deg": {
        **dict.fromkeys(["deg", "degree", "degrees", "degs", "°", "decimaldegrees"], 1.0),
        **dict.fromkeys(["rad", "radian", "radians"], 180 / math.pi),
        **dict.fromkeys(["h", "hr", "hour", "hours", "hourangle", "hms", "h:m:s"], 15.0),
        **dict.fromkeys(["dms", "d:m:s"], 1.0),
        "arcmin": 1 / 60,
        "arcsec": 1 / 3600,
    },
    "Mpc": {"mpc": 1.0, "cmpc": 1.0, "kpc": 1e-3, "ckpc": 1e-3, "gpc": 1e3, "pc": 1e-6},
    "km/s": {"km/s": 1.0, "kms-1": 1.0, "km/sec": 1.0, "kms": 1.0, "m/s": 1e-3, "ms-1": 1e-3},
}
_PER_H = re.compile(
    r"/\s*(?:little_?)?h\b|(?<![a-z])(?:little_?)?h\s*(?:(?:\^|\*\*)?\s*[({]?-1[)}]?|⁻¹)",
    re.IGNORECASE,
)


def is_blank(unit: str) -> bool:
    return unit.strip().lower() in ("", "-", "--", "---", "1", "none", "dimensionless", "unitless")


def scale_to(unit: str, target: str) -> float | None:
    """The factor from `unit` to "deg", "Mpc" or "km/s"; None if it is no such unit."""
    if is_blank(unit):
        return None
    key = re.sub(r"[\s.*^(){}\[\]$'\"]", "", unit.lower())
    if any(key in scales for scales in _SCALES.values()):
        return _SCALES[target].get(key)
    from astropy import units

    # FITS writers shout, and VizieR has a notation of its own.
    for text, notation in ((unit, "generic"), (unit, "cds"), (unit.lower(), "generic")):
        with suppress(ValueError, TypeError):
            return float(units.Unit(text, format=notation).to(target))
    return None


def length_scale(unit: str) -> tuple[float | None, bool]:
    """The factor from `unit` to Mpc or Mpc/h, and whether it is the latter."""
    rest, per_h = _PER_H.subn("", unit)
    rest = re.sub("(?i)comoving|(?<=pc)cm", "", rest).strip(" *.$")
    return scale_to(rest, "Mpc") if per_h < 2 else None, bool(per_h)

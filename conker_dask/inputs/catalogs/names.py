"""The names that astronomers give to position and weight columns."""

import re

_NAMES = {
    "ra": "ra raj2000 ra2000 radeg rarad raicrs radegrees alpha alphaj2000 rightascension "
    "targetra ragal objra",
    "dec": "dec de dej2000 decj2000 dec2000 de2000 decdeg dedeg decrad deicrs decicrs decdegrees "
    "decl delta deltaj2000 declination targetdec decgal objdec",
    "redshift": "z redshift zspec specz zobs zcmb zhelio zred zrsd zphot photoz zcosmo zcos ztrue "
    "zbest znotqso redshiftobs observedredshift",
    "cz": "cz czcmb czhelio czobs vcmb vhelio",
    "distance": "distance dist r chi dc rcom dcom comovingdistance comdist rcomoving",
    "x": "x posx xpos",
    "y": "y posy ypos",
    "z": "z posz zpos",
    "position": "pos position positions xyz coordinates coords x xl2com xcom",
    "weight": "w wt wts wgt weight weights wei",
}
_KNOWN = {role: frozenset(names.split()) for role, names in _NAMES.items()}


def bare(name: str) -> str:
    """A name without case, punctuation, table prefix or the mark of a repeat."""
    name = re.sub(r"#\d+$", "", name.lower())
    return re.sub(r"[\W_]", "", re.split(r"[./](?=.)", name)[-1])


def plays(name: str, role: str) -> bool:
    return bare(name) in _KNOWN[role]


def is_known(name: str) -> bool:
    return any(plays(name, role) for role in _KNOWN)


def is_weight_like(name: str) -> bool:
    pattern = r"weight|wgt|fkp|^wts?(_|$)|^w(_|$)|_wt?$|^w(sys|tot|comp|cp|noz)"
    return bool(re.search(pattern, name.lower())) and not name.endswith(".mask")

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
# These count only where a table has none of the names above.
_SECOND_CHOICES = {
    "ra": "coordra",
    "dec": "coorddec",
    "redshift": "zhel",
    "cz": "czhel vhel vh hrv",
    "ra1950": "ra1950 rab1950 alphab1950",
    "dec1950": "dec1950 de1950 decb1950 deb1950 deltab1950",
    "l": "l glon glong gl lii gall lgal gallon gallong galacticl galacticlon galacticlongitude",
    "b": "b glat gb bii galb bgal gallat galacticb galacticlat galacticlatitude",
    "elon": "elon elong eclon ecllon eclipticlon eclipticlongitude",
    "elat": "elat eclat ecllat eclipticlat eclipticlatitude",
    "sgl": "sgl sglon sglong supergalacticl supergalacticlongitude",
    "sgb": "sgb sglat supergalacticb supergalacticlatitude",
}
_KNOWN = {
    role: frozenset(f"{_NAMES.get(role, '')} {_SECOND_CHOICES.get(role, '')}".split())
    for role in _NAMES | _SECOND_CHOICES
}
# The roles of the longitude and latitude of each of astropy's frames.
FRAMES = {
    "icrs": ("ra", "dec"),
    "fk4": ("ra1950", "dec1950"),
    "galactic": ("l", "b"),
    "barycentricmeanecliptic": ("elon", "elat"),
    "supergalactic": ("sgl", "sgb"),
}


def bare(name: str) -> str:
    """A name without case, punctuation, table prefix or the mark of a repeat."""
    name = re.sub(r"#\d+$", "", name.lower())
    return re.sub(r"[\W_]", "", re.split(r"[./](?=.)", name)[-1])


def plays(name: str, role: str) -> bool:
    return bare(name) in _KNOWN[role]


def is_second_choice(name: str) -> bool:
    return any(bare(name) in names.split() for names in _SECOND_CHOICES.values())


def sky_role(name: str) -> tuple[str, str]:
    """The frame that a name speaks of, and "ra" for its longitude or "dec" for its latitude."""
    for frame, roles in FRAMES.items():
        for role, axis in zip(roles, ("ra", "dec"), strict=True):
            if plays(name, role):
                return frame, axis
    return "", ""


def is_known(name: str) -> bool:
    return any(plays(name, role) for role in _KNOWN)


def is_weight_like(name: str) -> bool:
    pattern = r"weight|wgt|fkp|^wts?(_|$)|^w(_|$)|_wt?$|^w(sys|tot|comp|cp|noz)"
    return bool(re.search(pattern, name.lower())) and not name.endswith(".mask")

"""Which columns hold the positions, and in what units."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from conker_dask.errors import ConkerError
from conker_dask.geometry.cosmology import SPEED_OF_LIGHT
from conker_dask.inputs import units
from conker_dask.inputs.catalogs.expressions import Ref, Scope
from conker_dask.inputs.catalogs.names import bare, plays
from conker_dask.inputs.catalogs.options import Columns, Options, Remarks

_RADIAL = ("redshift", "cz", "distance")
_AXES = ("x", "y", "z")


def find_positions(
    scope: Scope, options: Options, remarks: Remarks, *, unnamed: bool
) -> dict[str, Ref]:
    """The column of each role: ra, dec and one of redshift, cz and distance; or x, y and z."""
    finder = _Finder(scope, options.flag("columns"), remarks)
    if options.columns is not None:
        found = finder.complete(finder.requested(options.columns))
    elif unnamed and len(scope.columns) >= 3:
        remarks.warnings.append(
            "the columns have no names; taking the first three as RA, Dec and redshift.\n"
            f"Confirm with {finder.flag} 1,2,3, or say otherwise: ra=1,dec=2,cz=3 or x=1,y=2,z=3."
        )
        found = finder.requested("1,2,3")
    else:
        found = finder.complete({})
    if len(set(found.values())) < 3:
        raise finder.refusal("one column is used for two coordinates")
    if "redshift" in found and units.scale_to(found["redshift"].unit, "km/s"):
        found["cz"] = found.pop("redshift")
    elif "redshift" in found and units.length_scale(found["redshift"].unit)[0]:
        found["distance"] = found.pop("redshift")
    return found


@dataclass(frozen=True)
class _Finder:
    scope: Scope
    flag: str
    remarks: Remarks

    def refusal(self, problem: str) -> ConkerError:
        return ConkerError(
            f"{self.scope.label}: {problem}.\n{self.scope.listing()}\n"
            f"Name or number the positions with {self.flag}: RA,DEC,Z or ra=1,dec=2,cz=3 or "
            "ra=1,dec=2,distance=3 or x=1,y=2,z=3."
        )

    def lookup(self, item: str | int) -> Ref:
        name = str(item).strip()
        if name.isdecimal():
            name = f"${name}"
        element = re.fullmatch(r"(.+)\[(\d+)\]", name)
        if element and not self.scope.find(name):
            return self.scope.resolve(element[1], int(element[2]), self.flag)
        return self.scope.resolve(name, None, self.flag)

    def requested(self, columns: Columns) -> dict[str, Ref]:
        if isinstance(columns, Mapping):
            columns = [f"{role}={name}" for role, name in columns.items()]
        if isinstance(columns, str) or not isinstance(columns, Iterable):
            columns = str(columns).split(",")
        items = [str(column) for column in columns]
        if not any("=" in item for item in items):
            return self.in_order(items)
        pairs = [item.partition("=") for item in items]
        defaults = ["ra", "dec", "redshift"] + [""] * len(pairs)
        named = {
            (role.strip().lower() if sign else default): name if sign else role
            for (role, sign, name), default in zip(pairs, defaults, strict=False)
        }
        if "z" in named and not {"x", "y"} & set(named) and self.is_sky(named):
            named["redshift"] = named.pop("z")
        roles = set(named)
        fits = roles <= set(_AXES) or any(roles <= {"ra", "dec", last} for last in _RADIAL)
        if not fits or len(named) < len(items):
            raise self.refusal(f"{self.flag} {','.join(items)} does not describe one position")
        return {role: self.lookup(name) for role, name in named.items()}

    def is_sky(self, named: Mapping[str, object]) -> bool:
        return bool(
            {"ra", "dec"} & set(named) or (self.candidates("ra") and self.candidates("dec"))
        )

    def in_order(self, items: list[str]) -> dict[str, Ref]:
        if len(items) == 1:
            name = items[0].strip()
            column = self.scope.find(f"${name}" if name.isdecimal() else name)
            if column and column.size == 3:
                return {axis: self.scope.ref(column, i) for i, axis in enumerate(_AXES)}
        if len(items) != 3:
            raise self.refusal(f"{self.flag} needs three columns, not {len(items)}")
        first, second, third = refs = [self.lookup(item) for item in items]
        if (
            all(any(plays(ref.name, axis) for axis in _AXES) for ref in (first, second))
            or all(plays(ref.name, "position") for ref in refs)
            or units.length_scale(first.unit)[0]
        ):
            return dict(zip(_AXES, refs, strict=True))
        if plays(first.name, "dec") or plays(second.name, "ra") or plays(third.name, "dec"):
            raise self.refusal(f"{self.flag} takes RA, Dec, redshift in that order")
        radial = next((role for role in _RADIAL if plays(third.name, role)), "redshift")
        return {"ra": first, "dec": second, radial: third}

    def candidates(self, role: str) -> list[Ref]:
        columns = self.scope.columns
        return [self.scope.ref(c) for c in columns if not c.size and plays(c.name, role)]

    def only(self, role: str, found: list[Ref]) -> Ref:
        if not found:
            raise self.refusal(f"found no column for {role}")
        if len(found) > 1:
            raise self.refusal(f"{' and '.join(map(str, found))} could each be the {role} column")
        return found[0]

    def complete(self, given: dict[str, Ref]) -> dict[str, Ref]:
        """Find by their usual names the roles that the user left open."""
        if set(given) & set(_AXES):
            roles: tuple[str, ...] = _AXES
        elif given or self.is_sky({}):
            roles = ("ra", "dec")
        elif self.candidates("x") and self.candidates("y"):
            roles = _AXES
        elif vectors := [
            c for c in self.scope.columns if c.size == 3 and plays(c.name, "position")
        ]:
            return self.in_order([self.only("position", [Ref(c.name) for c in vectors]).name])
        else:
            roles = ("ra", "dec")
        found = {role: given.get(role) or self.only(role, self.candidates(role)) for role in roles}
        if roles == _AXES:
            return found
        return found | ({role: given[role] for role in _RADIAL if role in given} or self.radial())

    def radial(self) -> dict[str, Ref]:
        found = {role: self.candidates(role) for role in _RADIAL}
        plain_z = [ref for ref in found["redshift"] if bare(ref.name) == "z"]
        others = [ref for ref in found["redshift"] if ref not in plain_z]
        beside_xy = plain_z and self.candidates("x") and self.candidates("y")
        if beside_xy or (plain_z and [bare(ref.name) for ref in others] == ["redshift"]):
            found["redshift"] = others
            if others:
                self.remarks.notes.append(f"took {others[0]} as the redshift, not {plain_z[0]}")
        if self.scope.find("g") or self.scope.find("i"):
            # Among other photometric bands, r is a magnitude.
            found["distance"] = [ref for ref in found["distance"] if bare(ref.name) != "r"]
        present = [role for role in _RADIAL if found[role]]
        if not present and beside_xy:
            raise self.refusal(f"{plain_z[0]} could be the redshift or a Cartesian coordinate")
        if not present:
            raise self.refusal("found no column for redshift, cz or distance")
        role, *unused = present
        chosen = self.only(role, found[role])
        if unused:
            self.remarks.notes.append(f"took {chosen} as the {role}, not {found[unused[0]][0]}")
        elif bare(chosen.name) == "r" and not chosen.unit:
            self.remarks.warnings.append(
                f"taking column {chosen} as a distance, though it may be a magnitude.\n"
                f"Confirm with {self.flag} distance={chosen}."
            )
        return {role: chosen}


def scale_of(
    role: str, ref: Ref, label: str, options: Options, remarks: Remarks
) -> tuple[float, str]:
    """The factor to degrees, redshift, km/s or the run's length, and the unit that was assumed."""
    declared = "" if units.is_blank(ref.unit) else ref.unit.strip()
    if role == "redshift":
        return 1.0, ""
    if role in ("ra", "dec"):
        return _angle_scale(ref, declared, label, options, remarks)
    if role in ("cz", "velocity"):
        scale = units.scale_to(declared or "km/s", "km/s")
        if scale is None:
            raise _wrong_unit(label, ref, "a velocity", options.flag("columns"))
        return scale / (SPEED_OF_LIGHT if role == "cz" else 1), declared or "km/s"
    if not declared:
        return 1.0, "Mpc/h" if options.h == 1 else "Mpc"
    scale, per_h = units.length_scale(declared)
    if scale is None:
        raise _wrong_unit(label, ref, "a length", options.flag("columns"))
    if per_h and options.h != 1:
        remarks.notes.append(f"converted {declared} to Mpc with h = {options.h:g}")
        scale /= options.h
    elif not per_h and options.h == 1:
        remarks.warnings.append(
            f"lengths are in {declared}, with no h, and stay so: edges and cell size are then in "
            "Mpc.\nSet --h0 to the catalog's own value to put redshifts on the same scale."
        )
    return scale, declared


def _angle_scale(
    ref: Ref, declared: str, label: str, options: Options, remarks: Remarks
) -> tuple[float, str]:
    flag = options.flag("angle-unit")
    if not declared and bare(ref.name) in ("rarad", "decrad"):
        declared = "rad"
    unit = str(options.angle_unit or declared or "deg")
    scale = units.scale_to(unit, "deg")
    if options.angle_unit and (scale is None or scale == 15):
        raise ConkerError(f"{flag} {unit} is not a unit for RA and Dec. Use deg or rad.")
    if scale is None:
        raise _wrong_unit(label, ref, "an angle", f"{options.flag('columns')} or {flag}")
    if (own := units.scale_to(declared, "deg")) and abs(own / scale - 1) > 1e-9:
        remarks.warnings.append(
            f"the file gives its angles in {declared}, but {flag} says {unit}; using {unit}."
        )
    return scale, unit


def _wrong_unit(label: str, ref: Ref, wanted: str, flag: str) -> ConkerError:
    return ConkerError(
        f"{label}: column {ref} has the unit '{ref.unit}', which is not {wanted}.\n"
        f"Correct the unit in the file, or use {flag}."
    )

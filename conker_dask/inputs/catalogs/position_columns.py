"""Which columns hold the positions, and in which sky frame."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.inputs import units
from conker_dask.inputs.catalogs.expressions import Ref, Scope
from conker_dask.inputs.catalogs.names import FRAMES, bare, is_second_choice, plays, sky_role
from conker_dask.inputs.catalogs.options import Columns, Options, Remarks
from conker_dask.inputs.catalogs.sky_frames import SPLIT_ANGLES, family, frame_name, is_equatorial

_ANGLES = ("ra", "dec")
_RADIAL = ("redshift", "cz", "distance")
_AXES = ("x", "y", "z")


def column_items(columns: Columns | None) -> list[tuple[str, str]]:
    """The role, or "", and the column of each item of --columns."""
    if isinstance(columns, Mapping):
        columns = [f"{role}={name}" for role, name in columns.items()]
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [] if columns is None else str(columns).split(",")
    parts = (str(item).split("=", 1) for item in columns)
    return [("".join(role).strip().lower(), name.strip()) for *role, name in parts]


def find_positions(
    scope: Scope, options: Options, remarks: Remarks, *, unnamed: bool
) -> tuple[dict[str, Ref], Any]:
    """The columns of x, y and z; or of ra, dec and one of redshift, cz and distance.

    Also the frame of the angles, unless that is ICRS: astropy's name for it, or the file's own.
    """
    finder, said = _Finder(scope, options, remarks), ""
    if options.columns is not None:
        with options.blaming("columns"):
            given, said = finder.requested(column_items(options.columns))
        found = finder.complete(given, said)
    elif unnamed and len(scope.columns) >= 3:
        found = finder.in_order(["1", "2", "3"])
        if len(scope.columns) > 3 or not (options.periodic or scope.columns[0].unit):
            taken = "x, y and z" if "x" in found else "RA, Dec and redshift"
            remarks.warnings.append(
                f"the columns have no names; taking the first three as {taken}.\nConfirm with "
                f"{options.flag('columns')} 1,2,3, or say otherwise: ra=1,dec=2,cz=3 or "
                "x=1,y=2,z=3."
            )
    else:
        found = finder.complete({}, "")
    if len(set(found.values())) < 3:
        raise finder.refusal("one column is used for two coordinates")
    if "redshift" in found and units.scale_to(found["redshift"].unit, "km/s"):
        found["cz"] = found.pop("redshift")
    elif "redshift" in found and units.length_scale(found["redshift"].unit)[0]:
        found["distance"] = found.pop("redshift")
    frame = "icrs" if "x" in found else finder.frame(found["ra"], found["dec"], said)
    return found, None if frame_name(frame) == "icrs" else frame


@dataclass(frozen=True)
class _Finder:
    scope: Scope
    options: Options
    remarks: Remarks

    def refusal(self, problem: str) -> ConkerError:
        return ConkerError(
            f"{self.scope.label}: {problem}.\n{self.scope.listing()}\n"
            f"Name or number the positions with {self.options.flag('columns')}: RA,DEC,Z or "
            "ra=1,dec=2,cz=3 or l=1,b=2,distance=3 or x=1,y=2,z=3."
        )

    def lookup(self, name: str) -> Ref:
        name, flag = f"${name}" if name.isdecimal() else name, self.options.given("columns")
        element = re.fullmatch(r"(.+)\[(\d+)\]", name)
        if element and not self.scope.find(name):
            return self.scope.resolve(element[1], int(element[2]), flag)
        return self.scope.resolve(name, None, flag)

    def requested(self, items: list[tuple[str, str]]) -> tuple[dict[str, Ref], str]:
        """The user's columns by role, and the frame that their roles speak of."""
        if not any(role for role, _ in items):
            return self.in_order([name for _, name in items]), ""
        defaults = ["ra", "dec", "redshift"] + [""] * len(items)
        named = {
            sky_role(role)[1] or role or default: name
            for (role, name), default in zip(items, defaults, strict=False)
        }
        sky = set(_ANGLES) & set(named) or self.angles("")
        if "z" in named and not {"x", "y"} & set(named) and sky:
            named["redshift"] = named.pop("z")
        roles, frames = set(named), {sky_role(role)[0] for role, _ in items} - {""}
        fits = roles <= set(_AXES) or any(roles <= {*_ANGLES, last} for last in _RADIAL)
        if not fits or len(named) < len(items) or len(frames) > 1:
            text = ",".join("=".join(filter(None, item)) for item in items)
            flag = self.options.given("columns")
            raise self.refusal(f"{flag} {text} does not describe one position")
        return {role: self.lookup(name) for role, name in named.items()}, "".join(frames)

    def in_order(self, names: list[str]) -> dict[str, Ref]:
        flag = self.options.given("columns")
        if len(names) == 1:
            column = self.scope.find(f"${names[0]}" if names[0].isdecimal() else names[0])
            if column and column.size == 3:
                return {axis: self.scope.ref(column, i) for i, axis in enumerate(_AXES)}
        if len(names) != 3:
            raise self.refusal(f"{flag} needs three columns, not {len(names)}")
        first, second, third = refs = [self.lookup(name) for name in names]
        axes = [axis for _, axis in _sky_roles(first, second)]
        if (
            all(any(plays(ref.name, axis) for axis in _AXES) for ref in (first, second))
            or all(plays(ref.name, "position") for ref in refs)
            or units.length_scale(first.unit)[0]
            or (self.options.periodic and not any(axes) and not units.scale_to(first.unit, "deg"))
        ):
            return dict(zip(_AXES, refs, strict=True))
        if axes[0] == "dec" or axes[1] == "ra" or plays(third.name, "dec"):
            raise self.refusal(f"{flag} takes RA, Dec, redshift in that order")
        radial = next((role for role in _RADIAL if plays(third.name, role)), "redshift")
        return {"ra": first, "dec": second, radial: third}

    def candidates(self, role: str) -> list[Ref]:
        found = [
            self.scope.ref(c) for c in self.scope.columns if not c.size and plays(c.name, role)
        ]
        return [ref for ref in found if not is_second_choice(ref.name)] or found

    def only(self, role: str, found: list[Ref]) -> Ref:
        if not found:
            raise self.refusal(f"found no column for {role}")
        if len(found) > 1:
            raise self.refusal(f"{' and '.join(map(str, found))} could each be the {role} column")
        return found[0]

    def angles(self, frame: str) -> list[list[Ref]]:
        """The candidates for longitude and latitude: in `frame`, or in the first that has both."""
        if frame:
            return [self.candidates(role) for role in FRAMES[frame]]
        by_name = {column.name: [self.scope.ref(column)] for column in self.scope.columns}
        pairs = [self.angles(frame) for frame in FRAMES]
        if all(name in by_name for names in SPLIT_ANGLES.values() for name in names):
            pairs.insert(1, [by_name.get(name, []) for name in SPLIT_ANGLES])
        declared = [ref for (ref,) in by_name.values() if ref.frame is not None]
        pairs.append([[ref for ref in declared if bare(ref.name) == end] for end in ("lon", "lat")])
        return next(filter(all, pairs), [])

    def complete(self, given: dict[str, Ref], frame: str) -> dict[str, Ref]:
        """Find by their usual names the roles that the user left open."""
        angles = self.angles(frame) or self.angles("icrs")
        vectors = [c.name for c in self.scope.columns if c.size == 3 and plays(c.name, "position")]
        x, y, z = map(self.candidates, _AXES)
        plain_sky = all(self.angles("icrs"))
        if not given and (self.options.periodic or not plain_sky) and (vectors or (x and y and z)):
            if not (x and y):
                return self.in_order([self.only("position", list(map(Ref, vectors))).name])
            given = {"x": self.only("x", x)}
        if set(given) & set(_AXES) or (not given and x and y and not all(angles)):
            return {
                axis: given.get(axis) or self.only(axis, self.candidates(axis)) for axis in _AXES
            }
        pairs = zip(_ANGLES, angles, strict=True)
        found = {role: given.get(role) or self.only(role, refs) for role, refs in pairs}
        return found | ({role: given[role] for role in _RADIAL if role in given} or self.radial())

    def frame(self, lon: Ref, lat: Ref, said: str) -> Any:
        """What the user's roles say, else what the file declares, else what the names do."""
        names = {frame for frame, _ in _sky_roles(lon, lat)} - {""}
        if len(names) > 1:
            raise self.refusal(f"{lon} and {lat} are angles of different frames")
        named = "".join(names)
        if said and named not in ("", said) and (said, named) != ("icrs", "fk4"):
            self.remarks.warnings.append(
                f"{lon} and {lat} look like {named} coordinates, but are taken as {said}, as "
                f"{self.options.given('columns')} says.\nLeave out the roles to go by the names."
            )
            return said
        frame = named or said
        modern = re.search("2000|icrs", bare(lon.name))
        if lon.frame is None or (modern and frame_name(lon.frame).startswith("fk4")):
            return frame or "icrs"
        # A frame declared for a whole table says nothing of columns that are plainly of another.
        foreign = frame and family(frame) != family(lon.frame)
        return frame if foreign and (named or is_equatorial(lon.frame)) else lon.frame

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
        # Second choices come after the others, but before an r that may be a magnitude.
        doubtful = {
            role: (bare(found[role][0].name), found[role][0].unit) == ("r", "") for role in present
        }
        present.sort(key=lambda role: (doubtful[role], is_second_choice(found[role][0].name)))
        if not present and beside_xy:
            raise self.refusal(f"{plain_z[0]} could be the redshift or a Cartesian coordinate")
        if not present:
            raise self.refusal("found no column for redshift, cz or distance")
        role, *unused = present
        chosen = self.only(role, found[role])
        if unused:
            self.remarks.notes.append(f"took {chosen} as the {role}, not {found[unused[0]][0]}")
        elif doubtful[role]:
            self.remarks.warnings.append(
                f"taking column {chosen} as a distance, though it may be a magnitude.\n"
                f"Confirm with {self.options.flag('columns')} distance={chosen}."
            )
        return {role: chosen}


def _sky_roles(*refs: Ref) -> list[tuple[str, str]]:
    """As `sky_role`, but a lone l or b could be anything."""
    roles = [sky_role(ref.name) for ref in refs]
    alone = len({frame for frame, _ in roles}) > 1
    pairs = zip(refs, roles, strict=True)
    return [("", "") if alone and len(bare(ref.name)) == 1 else role for ref, role in pairs]

"""Every setting, declared once for Python, the command line and settings files."""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.pipeline.setting_types import (
    Reader,
    anything,
    edge_list,
    number,
    one_of,
    several,
    source,
    sources,
    switch,
    whole,
)

MAX_ELL = 12


def setting(group: str, read: Reader, metavar: str, text: str, default: Any = None) -> Any:
    facts = {"group": group, "read": read, "metavar": metavar, "help": text}
    return dataclasses.field(default=default, metadata=facts)


def _for(whom: str, flag: str, group: str) -> Any:
    metavar = {"weight": "EXPR", "where": "EXPR", "columns": "A,B,C", "angle-unit": "UNIT"}[flag]
    return setting(group, anything, metavar, f"--{flag} for {whom}")


CATALOGS, GRID, MAPS, SMOOTH = "catalogs", "grid and cosmology", "maps", "factorised randoms"
CROSS, SHELLS, SUMS = "cross-correlation", "shells", "statistics"
OUTPUT, RESOURCES = "output", "resources (they never change the answer)"
_positive = number(0, above=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """A name here is a keyword in Python and in a settings file, and with dashes a flag."""

    # fmt: off
    data: Any = setting(CATALOGS, sources, "DATA", "the catalog: files, globs or URLs")
    randoms: Any = setting(CATALOGS, sources, "FILE", "the randoms: files, globs or URLs, or an earlier run's directory to reuse its painted randoms")
    weight: str | None = setting(CATALOGS, anything, "EXPR", "a column, or arithmetic on columns; also for the randoms if they have those columns")
    survey: str | None = setting(CATALOGS, one_of("boss", "eboss", "desi", "patchy"), "NAME", "use the weights of boss, eboss, desi or patchy")
    where: str | None = setting(CATALOGS, anything, "EXPR", "keep only these rows of data and randoms, e.g. '0.43 < Z < 0.7'")
    columns: Any = setting(CATALOGS, anything, "A,B,C", "the position columns, by name or number, e.g. ra=1,dec=2,cz=3")
    angle_unit: str | None = setting(CATALOGS, anything, "UNIT", "deg or rad (default: what the file declares, else deg)")
    drop_invalid: bool = setting(CATALOGS, switch, "", "drop and count rows with missing or impossible values", False)
    randoms_weight: str | None = _for("the randoms alone", "weight", CATALOGS)
    randoms_where: str | None = _for("the randoms alone", "where", CATALOGS)
    randoms_columns: Any = _for("the randoms alone", "columns", CATALOGS)
    randoms_angle_unit: str | None = _for("the randoms alone", "angle-unit", CATALOGS)

    edges: Any = setting(SHELLS, edge_list, "EDGES", "shell edges, both ends included: START:STOP:STEP or 10,20,40", "55:140:5")
    kernel: Any = setting(SHELLS, anything, "NAME", "shell, intersected, ball or gaussian", "shell")
    smooth: float | None = setting(SHELLS, _positive, "RADIUS", "sum W0 and B0 over a ball of this radius")

    order: int = setting(SUMS, whole(2), "N", "all radius combinations, for orders 2 to N", 3)
    diagonal: int | None = setting(SUMS, whole(3), "M", "also the equal-radius values, for orders 3 to M")
    self_pairs: str = setting(SUMS, one_of("keep", "remove"), "WHAT", "keep, or remove to count distinct neighbours only", "keep")
    ells: Any = setting(SUMS, several(whole(0, MAX_ELL), f"whole numbers up to {MAX_ELL}, such as 0,2,4"), "L,L,...", "Legendre multipoles of the 2pcf and 3pcf; all up to the largest are measured")
    los: str | None = setting(SUMS, one_of("local", "x", "y", "z"), "AXIS", "the line of sight: local, x, y or z (default: local for surveys, else z)")
    jackknife: int | None = setting(SUMS, whole(2, 10_000), "N", "error bars and covariances from N regions of equal random weight")
    regions: Any = setting(SUMS, source, "FILE", "your own jackknife regions, as a HEALPix map of labels")

    cell_size: float | None = setting(GRID, _positive, "LENGTH", "the grid spacing (default: 5, or a map's own)")
    omega_m: float = setting(GRID, number(0), "VALUE", "matter density", 0.307)
    omega_k: float = setting(GRID, number(), "VALUE", "curvature; dark energy makes up the rest", 0.0)
    h0: float = setting(GRID, _positive, "VALUE", "Hubble constant in km/s/Mpc; 100 gives lengths in Mpc/h", 100.0)
    cosmology: Any = setting(GRID, anything, "", "any astropy cosmology, from Python only")
    box_size: Any = setting(GRID, several(_positive, "one positive side, or three"), "L", "a periodic box or map: one side, or LX,LY,LZ")
    velocity: str | None = setting(GRID, anything, "EXPR", "in a box, move to redshift space along --los by this velocity in km/s")
    box_redshift: float | None = setting(GRID, number(0), "Z", "the redshift of the box, needed with --velocity")

    map: Any = setting(MAPS, source, "FILE", "a continuous map in place of a catalog, taken as delta")
    mask: Any = setting(MAPS, source, "FILE", "a mask or weight for each cell of the map")
    expected: Any = setting(MAPS, source, "FILE", "an expected map R, so that delta = (map - R) / R")

    factorize: bool = setting(SMOOTH, switch, "", "smooth randoms: the product of an angular and a radial distribution", False)
    footprint: Any = setting(SMOOTH, source, "FILE", "a HEALPix completeness map, in place of randoms; implies --factorize")
    footprint_where: str | None = setting(SMOOTH, anything, "EXPR", "keep only this part of the footprint, e.g. 'DEC > -6' (default: what --where says of RA and Dec)")
    nz: Any = setting(SMOOTH, source, "FILE", "a table of redshift and comoving density, in place of the catalog's own redshifts")
    nz_regions: Any = setting(SMOOTH, source, "FILE", "a HEALPix map of labels: each region gets a radial distribution of its own")

    cross: Any = setting(CROSS, sources, "FILE", "a second tracer, catalog or map, which gives the neighbours")
    cross_randoms: Any = setting(CROSS, sources, "FILE", "the second tracer's randoms")
    cross_mask: Any = setting(CROSS, source, "FILE", "--mask for a second tracer that is a map")
    cross_expected: Any = setting(CROSS, source, "FILE", "--expected for a second tracer that is a map")
    cross_factorize: bool = setting(CROSS, switch, "", "--factorize for the second tracer", False)
    cross_footprint: Any = setting(CROSS, source, "FILE", "--footprint for the second tracer")
    cross_footprint_where: str | None = setting(CROSS, anything, "EXPR", "--footprint-where for the second tracer")
    cross_nz: Any = setting(CROSS, source, "FILE", "--nz for the second tracer")
    cross_nz_regions: Any = setting(CROSS, source, "FILE", "--nz-regions for the second tracer")
    cross_velocity: str | None = setting(CROSS, anything, "EXPR", "--velocity for the second tracer")
    cross_survey: str | None = setting(CROSS, one_of("boss", "eboss", "desi", "patchy"), "NAME", "--survey for the second tracer")
    cross_weight: str | None = _for("the second tracer", "weight", CROSS)
    cross_where: str | None = _for("the second tracer", "where", CROSS)
    cross_columns: Any = _for("the second tracer", "columns", CROSS)
    cross_angle_unit: str | None = _for("the second tracer", "angle-unit", CROSS)
    cross_randoms_weight: str | None = _for("its randoms alone", "weight", CROSS)
    cross_randoms_where: str | None = _for("its randoms alone", "where", CROSS)
    cross_randoms_columns: Any = _for("its randoms alone", "columns", CROSS)
    cross_randoms_angle_unit: str | None = _for("its randoms alone", "angle-unit", CROSS)

    out: Any = setting(OUTPUT, source, "DIR", "the run directory, a path or URL")
    no_cube: bool = setting(OUTPUT, switch, "", "sum the cube as it is computed, without storing it", False)
    no_report: bool = setting(OUTPUT, switch, "", "do not write report.html", False)
    overwrite: bool = setting(OUTPUT, switch, "", "start anew: remove what an earlier run wrote there", False)
    dry_run: bool = setting(OUTPUT, switch, "", "print grid, tiles, memory, disk and file count, then stop", False)

    memory: Any = setting(RESOURCES, anything, "SIZE", "the most memory for the whole process, or for each worker (default: 2GB)")
    threads: int | None = setting(RESOURCES, whole(1), "N", "threads in all (default: all cores)")
    workers: int | None = setting(RESOURCES, whole(1), "N", "start a local cluster of N processes")
    scheduler: str | None = setting(RESOURCES, anything, "ADDRESS", "a Dask scheduler's address, or its scheduler file")
    # fmt: on

    @classmethod
    def of(cls, **options: Any) -> Settings:
        """Settings from keywords. None means the default."""
        check_names(options, FIELDS)
        return cls(**{name: value for name, value in options.items() if value is not None})

    def __post_init__(self) -> None:
        for name, field in FIELDS.items():
            if (value := getattr(self, name)) is not None:
                if isinstance(value, str) and not value.strip():  # an unset shell variable, say
                    raise ConkerError(f"{flag(name)} is empty. Give a value, or leave it out.")
                try:
                    object.__setattr__(self, name, field.metadata["read"](value))
                except ValueError as error:
                    raise ConkerError(f"{flag(name)} is {value!r}; it must be {error}.") from None
        for one, other in EXCLUSIVE:
            if self.given(one) and self.given(other):
                raise ConkerError(f"Give either {flag(one)} or {flag(other)}, not both.")
        for one, other in _DEPENDENT:
            if self.given(one) and not self.given(other):
                raise ConkerError(f"{flag(one)} needs {flag(other)} as well.")
        if self.given("box_redshift") and not (self.velocity or self.cross_velocity):
            raise ConkerError("--box-redshift needs --velocity as well.")

    def given(self, name: str) -> bool:
        value = getattr(self, name)
        return value is not None and value is not False

    def but(self, **changes: Any) -> Settings:
        return dataclasses.replace(self, **changes)


FIELDS = {field.name: field for field in dataclasses.fields(Settings)}
EXCLUSIVE = [("data", "map"), ("jackknife", "regions"), ("workers", "scheduler")]
_DEPENDENT = [
    ("velocity", "box_size"),
    ("velocity", "box_redshift"),
    ("cross_velocity", "box_size"),
    ("cross_velocity", "box_redshift"),
    ("footprint_where", "footprint"),
    ("cross_footprint_where", "cross_footprint"),
    ("mask", "map"),
    ("expected", "map"),
    *((name, "cross") for name in FIELDS if name.startswith("cross_")),
]


def flag(name: str) -> str:
    return "a catalog" if name == "data" else "--" + name.replace("_", "-")


def in_groups(*groups: str) -> list[str]:
    return [name for name, field in FIELDS.items() if field.metadata["group"] in groups]


def check_names(names: Iterable[str], known: Iterable[str], where: str = "") -> None:
    """Refuse an unknown setting, and suggest the one that was meant."""
    known = list(known)
    for name in names:
        if name in FIELDS and name not in known:
            raise ConkerError(f"{where}The setting '{name}' does not apply here. Leave it out.")
        if name not in known:
            close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.5)
            hint = f"Did you mean '{close[0]}'?" if close else f"Known: {', '.join(known)}."
            raise ConkerError(f"{where}Unknown setting '{name}'. {hint}")

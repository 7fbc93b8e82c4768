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
    in_length_unit,
    number,
    one_of,
    several,
    source,
    sources,
    switch,
    whole,
)

MAX_ELL, MAX_ELL4 = 12, 8


def setting(group: str, read: Reader, metavar: str, text: str, default: Any = None) -> Any:
    facts = {"group": group, "read": read, "metavar": metavar, "help": text}
    return dataclasses.field(default=default, metadata=facts)


def _like(model: Any, name: str, whom: str) -> Any:
    """A setting that repeats `model`, which is called `name`, for other files."""
    group = CATALOGS if whom in (RANDOMS, SHIFTED) else CROSS
    facts = {**model.metadata, "group": group, "like": name, "help": f"{flag(name)} for {whom}"}
    return dataclasses.field(default=model.default, metadata=facts)


def flag(name: str) -> str:
    return "a catalog" if name == "data" else "--" + name.replace("_", "-")


RANDOMS, SECOND, ITS_RANDOMS = "the randoms alone", "the second tracer", "its randoms alone"
SHIFTED, ITS_SHIFTED = "the shifted randoms alone", "its shifted randoms alone"
CATALOGS, GRID, MAPS, SMOOTH = "catalogs", "grid and cosmology", "maps", "factorised randoms"
CROSS, SHELLS, SUMS = "cross-correlation", "shells", "statistics"
OUTPUT, RESOURCES = "output", "resources (they never change the answer)"
_positive = number(0, above=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """A name here is a keyword in Python and in a settings file, and with dashes a flag."""

    # fmt: off
    data: Any = setting(CATALOGS, sources, "DATA", "the catalog of galaxies: files, globs or URLs")
    randoms: Any = setting(CATALOGS, sources, "FILE", "unclustered points that fill the same survey: files, or an earlier run's directory, to reuse its randoms")
    shifted: Any = setting(CATALOGS, sources, "FILE", "after reconstruction: the randoms that were displaced along with the galaxies")
    weight: str | None = setting(CATALOGS, anything, "EXPR", "the weight: a column, or arithmetic on columns")
    survey: str | None = setting(CATALOGS, one_of("boss", "eboss", "desi", "patchy"), "NAME", "use the weights of boss, eboss, desi or patchy")
    where: str | None = setting(CATALOGS, anything, "EXPR", "keep only these rows, e.g. '0.43 < Z < 0.7'")
    columns: Any = setting(CATALOGS, anything, "A,B,C", "the position columns, by name or number, e.g. ra=1,dec=2,cz=3")
    angle_unit: str | None = setting(CATALOGS, anything, "UNIT", "deg, rad, or hourangle for RA in hours (default: what the file declares, else deg)")
    length_unit: str | None = setting(CATALOGS, anything, "UNIT", "of positions or distances, such as kpc/h (default: what the file declares, else the run's)")
    drop_invalid: bool = setting(CATALOGS, switch, "", "drop and count rows with missing or impossible values", False)
    randoms_weight: Any = _like(weight, "weight", RANDOMS)
    randoms_where: Any = _like(where, "where", RANDOMS)
    randoms_columns: Any = _like(columns, "columns", RANDOMS)
    randoms_angle_unit: Any = _like(angle_unit, "angle_unit", RANDOMS)
    randoms_length_unit: Any = _like(length_unit, "length_unit", RANDOMS)
    shifted_weight: Any = _like(weight, "weight", SHIFTED)
    shifted_where: Any = _like(where, "where", SHIFTED)
    shifted_columns: Any = _like(columns, "columns", SHIFTED)
    shifted_angle_unit: Any = _like(angle_unit, "angle_unit", SHIFTED)
    shifted_length_unit: Any = _like(length_unit, "length_unit", SHIFTED)

    edges: Any = setting(SHELLS, edge_list, "EDGES", "the separation bins (shells), in Mpc/h: FROM:TO:STEP, log:FROM:TO:BINS or 10,20,40", "55:140:5")
    kernel: Any = setting(SHELLS, anything, "NAME", "the shape of a bin: shell, intersected, ball or gaussian", "shell")
    smooth: float | None = setting(SHELLS, _positive, "RADIUS", "take a ball of this radius as each centre, in place of one cell")

    order: int = setting(SUMS, whole(2), "N", "measure the 2-point to N-point functions", 3)
    diagonal: int | None = setting(SUMS, whole(3), "M", "also up to M points, with all separations equal")
    self_pairs: str = setting(SUMS, one_of("keep", "remove"), "WHAT", "at equal separations a neighbour can be counted twice: keep or remove such terms", "keep")
    ells: Any = setting(SUMS, several(whole(0, MAX_ELL), f"whole numbers up to {MAX_ELL}, such as 0,2,4"), "L,L,...", "Legendre multipoles of the 2pcf and 3pcf; all up to the largest are measured")
    ells4: int | None = setting(SUMS, whole(0, MAX_ELL4), "L", "multipoles of the 4pcf up to L, of both parities, with its connected part")
    wedges: int | None = setting(SUMS, whole(1, 100), "N", "the 2pcf in N equal bins of |mu|, the cosine of the angle to the line of sight")
    split: int | None = setting(SUMS, whole(2, 20), "N", "density splits: the 2pcfs of N quantiles of the smoothed density")
    split_radius: float | None = setting(SUMS, _positive, "SIGMA", "the width of the Gaussian that smooths that density (default: 10)")
    los: str | None = setting(SUMS, one_of("local", "x", "y", "z"), "AXIS", "the line of sight: local, x, y or z (default: local for surveys, else z)")
    jackknife: int | None = setting(SUMS, whole(2, 10_000), "N", "error bars, by leaving out each of N regions in turn")
    regions: Any = setting(SUMS, source, "FILE", "your own jackknife regions, as a HEALPix map of labels")

    cell_size: float | None = setting(GRID, _positive, "LENGTH", "the grid spacing (default: 5, or a map's own)")
    assignment: str = setting(GRID, one_of("ngp", "cic"), "NAME", "ngp puts each object in its cell; cic shares it among eight, for a far smaller error", "ngp")
    omega_m: float = setting(GRID, number(0), "VALUE", "matter density, for distances", 0.307)
    omega_k: float = setting(GRID, number(), "VALUE", "curvature; dark energy makes up the rest", 0.0)
    h0: float = setting(GRID, _positive, "VALUE", "Hubble constant in km/s/Mpc; 100 gives lengths in Mpc/h", 100.0)
    cosmology: Any = setting(GRID, anything, "", "any astropy cosmology, from Python only")
    box_size: Any = setting(GRID, several(_positive, "one positive side, or three"), "L", "a periodic box or map: one side, or LX,LY,LZ")
    velocity: str | None = setting(GRID, anything, "EXPR", "in a box, move to redshift space along --los by this velocity in km/s")
    box_redshift: float | None = setting(GRID, number(0), "Z", "the redshift of the box, needed with --velocity")
    ap: Any = setting(GRID, several(_positive, "two positive numbers, such as 1.02,0.99", 2), "QPAR,QPERP", "in a box, the Alcock-Paczynski effect: divide lengths by these, along and across --los")

    map: Any = setting(MAPS, source, "FILE", "a 3-d map of the density contrast, in place of a catalog")
    mask: Any = setting(MAPS, source, "FILE", "a mask or weight for each cell of the map")
    expected: Any = setting(MAPS, source, "FILE", "the map without clustering, so that the contrast is map / expected - 1")

    factorize: bool = setting(SMOOTH, switch, "", "smooth the randoms into the product of an angular and a radial distribution", False)
    footprint: Any = setting(SMOOTH, source, "FILE", "a HEALPix completeness map, in place of randoms; implies --factorize")
    footprint_where: str | None = setting(SMOOTH, anything, "EXPR", "keep only this part of the footprint, e.g. 'DEC > -6' (default: what --where says of RA and Dec)")
    nz: Any = setting(SMOOTH, source, "FILE", "a table of redshift and comoving density, in place of the catalog's own redshifts")
    nz_regions: Any = setting(SMOOTH, source, "FILE", "a HEALPix map of labels: each region gets a radial distribution of its own")

    cross: Any = setting(CROSS, sources, "FILE", "a second tracer, catalog or map: correlate the first with it")
    cross_randoms: Any = setting(CROSS, sources, "FILE", "the second tracer's randoms")
    cross_shifted: Any = _like(shifted, "shifted", SECOND)
    cross_mask: Any = _like(mask, "mask", SECOND)
    cross_expected: Any = _like(expected, "expected", SECOND)
    cross_factorize: Any = _like(factorize, "factorize", SECOND)
    cross_footprint: Any = _like(footprint, "footprint", SECOND)
    cross_footprint_where: Any = _like(footprint_where, "footprint_where", SECOND)
    cross_nz: Any = _like(nz, "nz", SECOND)
    cross_nz_regions: Any = _like(nz_regions, "nz_regions", SECOND)
    cross_velocity: Any = _like(velocity, "velocity", SECOND)
    cross_survey: Any = _like(survey, "survey", SECOND)
    cross_weight: Any = _like(weight, "weight", SECOND)
    cross_where: Any = _like(where, "where", SECOND)
    cross_columns: Any = _like(columns, "columns", SECOND)
    cross_angle_unit: Any = _like(angle_unit, "angle_unit", SECOND)
    cross_length_unit: Any = _like(length_unit, "length_unit", SECOND)
    cross_randoms_weight: Any = _like(weight, "weight", ITS_RANDOMS)
    cross_randoms_where: Any = _like(where, "where", ITS_RANDOMS)
    cross_randoms_columns: Any = _like(columns, "columns", ITS_RANDOMS)
    cross_randoms_angle_unit: Any = _like(angle_unit, "angle_unit", ITS_RANDOMS)
    cross_randoms_length_unit: Any = _like(length_unit, "length_unit", ITS_RANDOMS)
    cross_shifted_weight: Any = _like(weight, "weight", ITS_SHIFTED)
    cross_shifted_where: Any = _like(where, "where", ITS_SHIFTED)
    cross_shifted_columns: Any = _like(columns, "columns", ITS_SHIFTED)
    cross_shifted_angle_unit: Any = _like(angle_unit, "angle_unit", ITS_SHIFTED)
    cross_shifted_length_unit: Any = _like(length_unit, "length_unit", ITS_SHIFTED)

    out: Any = setting(OUTPUT, source, "DIR", "the directory for the results, a path or URL")
    no_cube: bool = setting(OUTPUT, switch, "", "save disk: do not keep the convolved grids (the cube)", False)
    no_report: bool = setting(OUTPUT, switch, "", "do not write report.html", False)
    overwrite: bool = setting(OUTPUT, switch, "", "start anew: remove what an earlier run wrote there", False)
    strict: bool = setting(OUTPUT, switch, "", "stop with an error at the first warning, for pipelines", False)
    dry_run: bool = setting(OUTPUT, switch, "", "print the grid, memory and disk needed, then stop", False)

    memory: Any = setting(RESOURCES, anything, "SIZE", "the most memory for each process (default: 2GB)")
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
        for name in sorted(FIELDS, key=LENGTHS.__contains__):  # lengths last, as they need h0
            if (value := getattr(self, name)) is not None:
                if isinstance(value, str) and not value.strip():  # an unset shell variable, say
                    raise ConkerError(f"{flag(name)} is empty. Give a value, or leave it out.")
                try:
                    plain = in_length_unit(value, self.h) if name in LENGTHS else value
                    object.__setattr__(self, name, FIELDS[name].metadata["read"](plain))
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

    @property
    def h(self) -> float:
        return float(getattr(self.cosmology, "h", self.h0 / 100))

    def given(self, name: str) -> bool:
        value = getattr(self, name)
        return value is not None and value is not False

    def but(self, **changes: Any) -> Settings:
        return dataclasses.replace(self, **changes)


FIELDS = {field.name: field for field in dataclasses.fields(Settings)}
LENGTHS = ("edges", "smooth", "split_radius", "cell_size", "box_size")
EXCLUSIVE = [("data", "map"), ("jackknife", "regions"), ("workers", "scheduler")]
EXCLUSIVE += [("split", "cross")]
_DEPENDENT = [
    ("split_radius", "split"),
    ("ap", "box_size"),
    ("velocity", "box_size"),
    ("velocity", "box_redshift"),
    ("cross_velocity", "box_size"),
    ("cross_velocity", "box_redshift"),
    ("footprint_where", "footprint"),
    ("cross_footprint_where", "cross_footprint"),
    ("mask", "map"),
    ("expected", "map"),
    *((name, name.partition("shifted_")[0] + "shifted") for name in FIELDS if "shifted_" in name),
    *((name, "cross") for name in FIELDS if name.startswith("cross_")),
]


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

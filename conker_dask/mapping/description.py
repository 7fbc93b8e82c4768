"""What is to be painted, as the user describes it. Nothing here has been opened yet."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from conker_dask.geometry.cosmology import Cosmology


@dataclass(frozen=True, kw_only=True, eq=False)
class Rows:
    """One catalog, be it data or randoms, shifted or not: its files and how they are read."""

    source: Any = None
    weight: str | None = None
    where: str | None = None
    columns: Any = None
    angle_unit: str | None = None
    length_unit: str | None = None

    def options(self) -> dict[str, Any]:
        """Those that were given."""
        return {k: v for k, v in vars(self).items() if k != "source" and v is not None}


@dataclass(frozen=True, kw_only=True, eq=False)
class Factors:
    """Where factorised randoms come from. Giving any of these asks for them."""

    factorize: bool = False
    footprint: Any = None
    footprint_where: str | None = None
    nz: Any = None
    nz_regions: Any = None

    def given(self) -> list[str]:
        return [name for name, v in vars(self).items() if v is not None and v is not False]


@dataclass(frozen=True, kw_only=True, eq=False)
class Description:
    """A tracer: a catalog with its randoms, or else a map."""

    data: Rows = Rows()
    randoms: Rows = Rows()
    shifted: Rows = Rows()  # the randoms, displaced by a reconstruction
    factors: Factors = Factors()
    survey: str | None = None
    drop_invalid: bool = False
    velocity: str | None = None
    maps: dict[str, Any] = field(default_factory=dict)  # "data", "mask" and "expected"
    cross: bool = False  # whether it is the second tracer, for the flags that messages name

    def reading(self, **sources: Any) -> Description:
        """The same, with other files for `data`, `randoms` or `shifted`."""
        if self.maps:
            return replace(self, maps=self.maps | sources)
        changes: dict[str, Any] = {
            k: replace(getattr(self, k), source=v) for k, v in sources.items()
        }
        return replace(self, **changes)

    def flag(self, name: str) -> str:
        return tracer_flag(name, cross=self.cross)


def tracer_flag(name: str, *, cross: bool) -> str:
    """The flag of a setting for the first tracer, or the second."""
    return "--" + "cross-" * cross + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True, eq=False)
class Space:
    """Where the tracers are painted."""

    cell_size: float | None = None
    cosmology: Cosmology = field(default_factory=Cosmology)
    assignment: str = "ngp"
    box_size: tuple[float, ...] | None = None
    los: str | None = None
    box_redshift: float | None = None
    ap: tuple[float, ...] | None = None

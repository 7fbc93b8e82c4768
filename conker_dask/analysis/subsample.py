"""Seeded subsamples of a catalog, streamed.

Each row draws its lot from its own position and the seed. So the choice depends neither on the
partitions nor on the order of files and rows, and needs no memory.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs import Catalog
from conker_dask.mapping.spill import Partition, map_partitions
from conker_dask.pipeline.setting_types import whole
from conker_dask.pipeline.settings import flag
from conker_dask.runtime.resources import Resources

POSITIONS = ("ra", "dec", "redshift", "distance", "x", "y", "z")


def lots(columns: Any, seed: int) -> np.ndarray:
    """A uniform number in [0, 1) for each row, by the SplitMix64 mixing function."""
    state = np.full(len(columns["weight"]), np.random.SeedSequence(seed).generate_state(1, "u8")[0])
    for name in (name for name in POSITIONS if name in columns):
        state += np.ascontiguousarray(columns[name], float).view(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
    return (state >> np.uint64(11)) * 2.0**-53


@dataclass(frozen=True)
class Draw:
    """The rows whose lot is at least `low` and below `high`."""

    seed: int
    low: float
    high: float

    def rows(self, columns: Any) -> np.ndarray:
        lot = lots(columns, self.seed)
        return np.flatnonzero((lot >= self.low) & (lot < self.high))

    def of_part(self, part: Callable[[], Partition]) -> Partition:
        columns, tally = part()
        rows = self.rows(columns)
        cut = tally["cut"] + len(columns["weight"]) - len(rows)
        return {name: values.take(rows) for name, values in columns.items()}, tally | {"cut": cut}

    def of_frame(self, frame: Any) -> Any:
        chosen = frame.iloc[self.rows(frame)]
        chosen.attrs = {}
        return chosen


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Subsample(Catalog):
    """A catalog that yields only the rows of a draw."""

    draw: Draw

    @classmethod
    def of(cls, catalog: Catalog, draw: Draw, label: str) -> Subsample:
        fields = {f.name: getattr(catalog, f.name) for f in dataclasses.fields(Catalog)}
        return dataclasses.replace(cls(**fields, draw=draw), label=label)

    @property
    def rows(self) -> int:
        return round(super().rows * (self.draw.high - self.draw.low))

    def fingerprint(self) -> dict[str, Any]:
        return super().fingerprint() | {"subsample": dataclasses.asdict(self.draw)}

    def parts(self) -> list[Any] | None:
        parts = super().parts()
        return parts and [functools.partial(self.draw.of_part, part) for part in parts]

    def frame(self) -> Any:
        frame = super().frame()
        return frame.map_partitions(self.draw.of_frame, meta=frame.dtypes.to_dict())


def count_rows(catalog: Catalog, resources: Resources) -> int:
    """The rows that pass the cuts and have a weight."""
    name = f"counting {catalog.options.role}"
    return sum(map_partitions(catalog, _count, name=name, resources=resources))


def _count(partition: Partition, number: int) -> int:
    return int(np.count_nonzero(partition[0]["weight"]))


def whole_number(name: str, value: Any, least: int) -> int:
    try:
        return whole(least)(value)
    except ValueError as error:
        raise ConkerError(f"{flag(name)} is {value!r}; it must be {error}.") from None

"""The totals of finished units on disk, so that a summation can carry on where it stopped."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass

from conker_dask.digests import to_json
from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import Shape
from conker_dask.runtime.checksums import read_sealed, write_sealed
from conker_dask.runtime.location import Location
from conker_dask.summation.totals import Totals, from_bytes, to_bytes

TILE = "tile.json"


@dataclass(frozen=True)
class Ledger:
    folder: Location

    def finished(self) -> list[str]:
        """The units whose record is whole. Any other is computed again."""
        return [name for name in self._records() if self.find(name) is not None]

    def _records(self) -> list[str]:
        return [name for name in self.folder.names() if name.endswith(".npz")]

    def tile(self) -> Shape | None:
        """The tile with which the recorded units were made, if there are any."""
        try:
            return tuple(json.loads((self.folder / TILE).read())) if self._records() else None
        except (FileNotFoundError, json.JSONDecodeError):
            return None

    def begin(self, tile: Shape) -> None:
        (self.folder / TILE).write(to_json(tile).encode())

    def find(self, name: str) -> Totals | None:
        """A record, unless it is absent or damaged. An outage is an error."""
        file = self.folder / name
        if content := read_sealed(file):
            return from_bytes(bytes(content))
        # Version 0.1.0 wrote no seal, so its records end as a zip archive does.
        if file.exists() and (unsealed := file.read())[-22:-18] == b"PK\5\6":
            with suppress(Exception):  # a damaged archive fails in many ways
                return from_bytes(unsealed)
        return None

    def recall(self, name: str) -> Totals:
        if (totals := self.find(name)) is None:
            raise ConkerError(f"{self.folder / name} is damaged. Repeat the command: it is redone.")
        return totals

    def record(self, name: str, totals: Totals) -> Totals:
        write_sealed(self.folder / name, to_bytes(totals))
        return totals

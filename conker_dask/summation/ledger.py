"""The totals of finished units on disk, so that a summation can carry on where it stopped."""

from __future__ import annotations

import json
import zipfile
from dataclasses import dataclass

from conker_dask.digests import to_json
from conker_dask.geometry.grid import Shape
from conker_dask.runtime.location import Location
from conker_dask.summation.totals import Totals, from_bytes, to_bytes

TILE = "tile.json"


@dataclass(frozen=True)
class Ledger:
    folder: Location

    def finished(self) -> list[str]:
        """The units whose record is whole. Any other is computed again."""
        return [name for name in self._records() if self._is_whole(name)]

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

    def _is_whole(self, name: str) -> bool:
        try:
            self.recall(name)
        except (ValueError, EOFError, KeyError, zipfile.BadZipFile):
            return False
        return True

    def recall(self, name: str) -> Totals:
        return from_bytes((self.folder / name).read())

    def record(self, name: str, totals: Totals) -> Totals:
        (self.folder / name).write(to_bytes(totals))
        return totals

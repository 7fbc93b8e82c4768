"""The run directory: whose it is, what we wrote there, and what may be removed."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from conker_dask.digests import digest, to_json
from conker_dask.errors import ConkerError
from conker_dask.runtime.identity import Identity, check_format, is_same, require_same, stamp
from conker_dask.runtime.lease import PRIVATE, leased
from conker_dask.runtime.location import PARTIAL, Location, PathLike
from conker_dask.runtime.progress import note
from conker_dask.runtime.store_attrs import read_attrs, remove_store

ANSWERS = (".nc", ".csv", ".html", ".toml", ".png", ".pdf", ".svg")


@dataclass(frozen=True)
class RunDirectory:
    """Its manifest lists every name before it is written, so nothing else is ever removed."""

    location: Location

    @classmethod
    @contextmanager
    def claim(
        cls,
        where: PathLike | Location,
        inputs: Identity,
        *,
        overwrite: bool,
        reads: Iterable[str] = (),
        rehearse: Callable[[RunDirectory], object] = lambda directory: None,
    ) -> Iterator[RunDirectory]:
        """Hold a directory that is new, empty, or ours and made from the same `inputs`.

        `reads` are the paths of those inputs, which must survive an overwrite. Before one,
        `rehearse` may refuse the new settings, so that a mistake in them destroys nothing.
        """
        directory = cls(Location.of(where))
        directory.check_ours()
        with leased(directory.private / "leases", directory.location) as held:
            directory = cls(held)
            manifest = directory._manifest()
            directory._sweep(manifest.get("written", []))
            if manifest and (overwrite or not is_same(manifest["inputs"], inputs)):
                # An attempt that was refused while reading left nothing worth asking about.
                if (worked := directory._holds_work(manifest)) and not overwrite:
                    require_same(manifest["inputs"], inputs, directory.location)
                places = directory._removable(manifest["written"], reads)
                if worked:
                    directory._rehearse(rehearse)
                directory._clear(places)
            directory._update(inputs=inputs)
            yield directory
            directory.scratch.remove()

    @property
    def private(self) -> Location:
        return self.location / PRIVATE

    @property
    def scratch(self) -> Location:
        return self.private / "scratch"

    def check_ours(self) -> None:
        names = self.location.names()
        if self.location.is_file() or (names and PRIVATE not in names):
            raise ConkerError(
                f"{self.location} exists and is not a run directory of conker-dask, so it is left "
                "alone.\nChoose a new or empty --out."
            )

    def path(self, name: str) -> Location:
        """A place in the directory, noted as ours."""
        written = self._manifest().get("written", [])
        if name not in written:
            if (self.location / name).exists():
                raise ConkerError(
                    f"{self.location / name} is in the way, and conker-dask did not write it.\n"
                    "Move it, and repeat the command: finished work is kept."
                )
            self._update(written=[*written, name])
        return self.location / name

    def ask(self, question: Identity) -> None:
        """Note what is now measured. Answers to an earlier question move to `earlier/`."""
        manifest = self._manifest()
        before = manifest.get("question")
        if before is not None and digest(before) != digest(question):
            answers = [n for n in manifest["written"] if n.endswith(ANSWERS) and "/" not in n]
            self.set_aside(answers, before)
        self._update(question=question)

    def set_aside(self, names: Iterable[str], identity: Identity) -> None:
        for name in names:
            if (self.location / name).exists():
                target = self._earlier(name, identity)
                target.remove()
                (self.location / name).move(target)
                if name.endswith((".nc", ".zarr")):
                    note(f"The earlier {name}, of other settings or inputs, is now {target}.")

    def cube(self, identity: Identity) -> Location:
        """Where this cube belongs. Another is moved out of the way; ours, if it was, moves back."""
        place = self.path("cube.zarr")
        stored = json.loads(read_attrs(place).get("identity", "null"))
        if stored and digest(stored) != digest(identity):
            self.set_aside([place.name], stored)
        earlier = self.location / "earlier" / digest(identity)[:8] / place.name
        if not place.exists() and earlier.exists():
            earlier.move(place)
        return place

    def written(self) -> list[str]:
        return self._manifest().get("written", [])

    def _earlier(self, name: str, identity: Identity) -> Location:
        return self.path(f"earlier/{digest(identity)[:8]}/{name}")

    def _manifest(self) -> dict[str, Any]:
        file = self.private / "manifest.json"
        try:
            manifest = json.loads(file.read())
        except FileNotFoundError:
            return {}
        except (json.JSONDecodeError, UnicodeError) as error:
            raise ConkerError(
                f"{file} is damaged ({error}), so it is unknown which files there are ours.\n"
                "Delete the directory yourself, or choose another --out."
            ) from error
        check_format(manifest, self.location)
        return manifest

    def _update(self, **changes: Any) -> None:
        manifest: dict[str, Any] = {"written": []} | self._manifest() | stamp("run") | changes
        (self.private / "manifest.json").write(to_json(manifest).encode())

    def _sweep(self, written: list[str]) -> None:
        """Remove what killed runs left behind: unpacked catalogs, and the drafts of our files."""
        self.scratch.remove()
        for name in self.location.names():
            if name.endswith(PARTIAL) and name.rsplit(".", 2)[0] in written:
                (self.location / name).remove()

    def _holds_work(self, manifest: dict[str, Any]) -> bool:
        """Whether anything got further than reading the catalogs."""
        places = (self.location / name for name in manifest["written"])
        return any(
            (place / "N").exists() if place.name == "fields.zarr" else place.exists()
            for place in places
        )

    def _rehearse(self, rehearse: Callable[[RunDirectory], object]) -> None:
        try:
            rehearse(self)
        except ConkerError:
            self.scratch.remove()
            raise

    def _removable(self, names: list[str], reads: Iterable[str]) -> list[Location]:
        places = [self.location / name for name in names if ".." not in name.split("/")]
        for path in map(Location.of, reads):
            if any(f"{path}/".startswith(f"{place}/") for place in places):
                raise ConkerError(f"--overwrite would remove the input {path}. Use another --out.")
        return places

    def _clear(self, places: list[Location]) -> None:
        (self.private / "sums").remove()
        for place in places:
            remove_store(place)
        earlier = self.location / "earlier"
        for folder in [*(earlier / name for name in earlier.names()), earlier]:
            if not folder.names() and not folder.is_file():
                folder.remove()
        self._update(written=[], question=None)

"""Files and folders, local or behind an fsspec URL."""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from conker_dask.errors import ConkerError, require
from conker_dask.runtime.resources import show_bytes

PathLike = str | os.PathLike[str]
PARTIAL = ".partial"


@dataclass(frozen=True)
class Location:
    """An absolute path or URL, which means the same to every worker."""

    url: str

    @classmethod
    def of(cls, where: PathLike | Location) -> Location:
        text = str(where).removeprefix("file://")
        if "://" in text:
            return cls(text.rstrip("/"))
        return cls(os.path.abspath(os.path.expanduser(text)))

    @classmethod
    def temporary(cls) -> Location:
        """A new local folder, removed when Python exits."""
        folder = tempfile.mkdtemp(prefix="conker-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return cls(folder)

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.url}/{name}")

    def __str__(self) -> str:
        return self.url

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Within this, the failures of remote storage become a `ConkerError` that names it."""
        try:
            yield
        except (ConkerError, FileNotFoundError, MemoryError):
            raise
        except Exception as error:  # each storage backend has exceptions of its own
            if self.is_local:
                raise
            raise ConkerError(
                f"{self} cannot be reached ({error}).\nCheck the URL, the endpoint and the "
                "credentials, on the workers too, and repeat the command: finished work is kept."
            ) from error

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, str]]:
        import fsspec

        if self.url.startswith("s3://"):
            require("s3fs", "s3")
        with self.reaching():
            system, path = fsspec.core.url_to_fs(self.url)
            system.invalidate_cache()  # other processes write here too
            yield system, path

    def exists(self) -> bool:
        with self._opened() as (system, path):
            return bool(system.exists(path))

    def is_file(self) -> bool:
        with self._opened() as (system, path):
            return bool(system.isfile(path))

    def is_link(self) -> bool:
        return self.is_local and os.path.islink(self.url)

    def names(self) -> list[str]:
        """What the folder holds, one level deep; nothing if it is absent."""
        with self._opened() as (system, path):
            if not system.isdir(path):
                return []
            # Locally, fsspec would also ask about each entry, and trip over one that has just gone.
            entries = os.listdir(path) if self.is_local else system.ls(path, detail=False)
        return sorted(entry.rstrip("/").rpartition("/")[2] for entry in entries)

    def sizes(self) -> dict[str, int]:
        """The size of every file below this folder, by relative path."""
        with self._opened() as (system, path):
            found = system.find(path, detail=True)
        return {name[len(path) + 1 :]: info["size"] for name, info in found.items()}

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        with self._opened() as (system, path):
            return system.cat_file(path, start=start, end=stop)

    def write(self, *parts: Any) -> None:
        """Write the buffers as one file, which appears whole or not at all."""
        if not self.is_local:
            with self._opened() as (system, path):
                try:
                    system.pipe_file(path, b"".join(parts))
                except FileNotFoundError as error:
                    raise ConkerError(
                        f"{self} cannot be written ({error}). Check the URL, or create its bucket."
                    ) from error
            return
        os.makedirs(os.path.dirname(self.url), exist_ok=True)
        draft = f"{self.url}.{uuid.uuid4().hex}{PARTIAL}"
        try:
            with open(draft, "wb") as file:
                file.writelines(parts)
            os.replace(draft, self.url)
        finally:
            if os.path.exists(draft):
                os.remove(draft)

    def remove(self) -> None:
        """Delete the file or folder, if it exists. Of a link, only the link is deleted."""
        if self.is_link():
            os.remove(self.url)
            return
        with self._opened() as (system, path), suppress(FileNotFoundError):
            if self.is_local:  # fsspec takes a folder's name for a glob pattern
                (shutil.rmtree if os.path.isdir(path) else os.remove)(path)
            elif system.exists(path):
                system.rm(path, recursive=True)

    def move(self, target: Location) -> None:
        if self.is_local:
            os.renames(self.url, target.url)
            return
        with self._opened() as (system, path), target._opened() as (_, destination):
            # Object stores have files only. Without its zarr.json, half a store would not be known.
            files = sorted(system.find(path), key=lambda file: file != f"{path}/zarr.json")
            for batch in filter(None, (files[:1], files[1:])):
                system.copy(batch, [destination + file.removeprefix(path) for file in batch])
            for batch in filter(None, (files[1:], files[:1])):
                system.rm(batch)

    def check_room(self, needed: float, way_out: str) -> None:
        """Refuse to start writing `needed` more bytes to a local disk that cannot hold them."""
        if not self.is_local:
            return
        folder = self.url
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        free = shutil.disk_usage(folder).free
        if needed > free:
            raise ConkerError(
                f"{self} needs {show_bytes(needed)} more of disk, and only {show_bytes(free)} is "
                f"free.\n{way_out}"
            )

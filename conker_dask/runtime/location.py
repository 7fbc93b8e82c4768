"""Files and folders, local or behind an fsspec URL. Nothing else resolves a path.

A name here is never a pattern, so fsspec's `rm`, `copy` and `cat`, which expand theirs, are not
used. Nor are its `exists`, `isdir` and `walk`, which take an outage for absence.
"""

from __future__ import annotations

import atexit
import io
import os
import re
import shutil
import stat
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any, TypeVar

from conker_dask.errors import ConkerError, require
from conker_dask.runtime.resources import show_bytes

PathLike = str | os.PathLike[str]
PARTIAL = ".partial"
ABSENT = (FileNotFoundError, NotADirectoryError)

_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]*://")
_ARCHIVE = re.compile(r"((?:zip|tar|libarchive)://.*?)::(.+)")
_STAMPS = ("ETag", "etag", "mtime", "LastModified", "updated", "last_modified", "created")
_FLAT = ("s3://", "gs://", "gcs://")  # their own `find` is one request, and reports failures
_T = TypeVar("_T")


@dataclass(frozen=True)
class Entry:
    """What storage says of a file or folder."""

    location: Location
    size: int | None  # a web server need not say, and a pipe cannot
    stamp: str  # the tag or time that changes when a file is written
    is_folder: bool
    version: str = ""  # a mark that, unlike a time of modification, cannot be set back


@dataclass(frozen=True)
class Location:
    """An absolute path or URL, which means the same to every worker."""

    url: str
    lease: Location | None = field(default=None, compare=False, repr=False)
    """A file without which nothing here or below may be changed. It travels to the workers."""

    @classmethod
    def of(cls, where: PathLike | Location) -> Location:
        if isinstance(where, Location):
            return where
        text = str(where).removeprefix("file://")
        if chain := _ARCHIVE.fullmatch(text):
            return cls(f"{chain[1]}::{cls.of(chain[2])}")
        if _URL.match(text):
            return cls(text.rstrip("/"))
        return cls(os.path.abspath(os.path.expanduser(text)))

    @classmethod
    def temporary(cls) -> Location:
        """A new local folder, removed when Python exits."""
        folder = tempfile.mkdtemp(prefix="conker-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return cls(folder)

    def __truediv__(self, name: str) -> Location:
        path, archive = self._parts
        return replace(self, url=path + "/" * (not path.endswith("/")) + name + archive)

    def __str__(self) -> str:
        return self.url

    @property
    def _parts(self) -> tuple[str, str]:
        """The path and the archive that it lies in, of a chain like zip://rows.csv::all.zip."""
        chain = _ARCHIVE.fullmatch(self.url)
        return (chain[1], f"::{chain[2]}") if chain else (self.url, "")

    @property
    def is_local(self) -> bool:
        return not _URL.match(self.url)

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def in_archive(self) -> bool:
        return bool(self._parts[1])

    @property
    def name(self) -> str:
        return self._parts[0].rpartition("/")[2]

    @property
    def parent(self) -> Location:
        """The folder that holds this. The root is its own parent."""
        if self.is_local:
            return Location(os.path.dirname(self.url))
        path, archive = self._parts
        scheme, _, rest = path.partition("://")
        return Location(f"{scheme}://{rest.rpartition('/')[0]}{archive}")

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Within this, the failures of remote storage become a `ConkerError` that names it."""
        try:
            yield
        except (ConkerError, MemoryError):
            raise
        except Exception as error:  # each storage backend has exceptions of its own
            # fsspec reports every failure of a web server as "not found", caused by the real one.
            cause = (self.is_web and isinstance(error, ABSENT) and error.__cause__) or error
            if self.is_local or isinstance(cause, ABSENT) or getattr(cause, "status", 0) == 404:
                raise
            raise ConkerError(
                f"{self} cannot be reached ({cause}).\nCheck the URL, the endpoint and the "
                "credentials, on the workers too, and repeat the command: finished work is kept."
            ) from error

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system and the path in it, for a library that wants those."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.url
        options = {}
        if self.url.startswith("s3://"):
            require("s3fs", "s3")
            options["max_concurrency"] = 1  # or it asks for a file's size before each read
        # fsspec takes any "::" for a chain of file systems, so those in names are hidden from it.
        path, archive = self._parts
        scheme, _, rest = path.partition("://")
        url = f"{scheme}://{rest.replace('::', '<:>')}{archive}"
        with self.reaching():
            system, path = fsspec.url_to_fs(url, **options)
        system.invalidate_cache()  # other processes write here too
        return system, path.replace("<:>", "::")

    def zarr(self, *, read_only: bool = True) -> Any:
        """The store to hand to Zarr or xarray, which would parse a string by rules of their own."""
        from conker_dask.runtime.zarr_adapter import ZarrAdapter

        return ZarrAdapter(self, read_only=read_only)

    def entry(self) -> Entry | None:
        """What is here; None only if the storage answers that nothing is."""
        with suppress(*ABSENT), self.reaching():
            if not self.is_local:
                system, path = self.filesystem()
                return self._entry(system.info(path))
            found = os.stat(self.url)
            size = found.st_size if stat.S_ISREG(found.st_mode) else None
            version = f"{found.st_ino}-{found.st_ctime_ns}"
            return Entry(self, size, str(found.st_mtime_ns), stat.S_ISDIR(found.st_mode), version)
        return None

    def _entry(self, info: dict[str, Any]) -> Entry:
        stamp = next((str(info[key]) for key in _STAMPS if info.get(key)), "")
        # A web server shows a folder by sending us on to its name with a slash.
        is_folder = info["type"] == "directory" or (
            info.get("mimetype") == "text/html" and info["url"].endswith("/")
        )
        return Entry(
            self, info.get("size"), stamp, is_folder, info.get("ETag") or info.get("etag", "")
        )

    def exists(self) -> bool:
        return self.entry() is not None

    def is_file(self) -> bool:
        return (found := self.entry()) is not None and not found.is_folder

    def is_link(self) -> bool:
        return self.is_local and os.path.islink(self.url)

    def names(self) -> list[str]:
        """What the folder holds, one level deep; nothing if it is absent."""
        with suppress(*ABSENT), self.reaching():
            return sorted(os.listdir(self.url) if self.is_local else self._listing())
        return []

    def _listing(self) -> dict[str, dict[str, Any]]:
        system, path = self.filesystem()
        found = {info["name"].strip("/"): info for info in system.ls(path, detail=True)}
        inside = f"{path.strip('/')}/".lstrip("/")  # a file lists itself, a web page its links
        names = {n.removeprefix(inside): info for n, info in found.items() if n.startswith(inside)}
        return {name: info for name, info in names.items() if name and "/" not in name}

    def entries(self) -> list[Entry]:
        """`names`, with what storage says of each."""
        if self.is_local or self.is_web:
            return [found for name in self.names() if (found := (self / name).entry())]
        with suppress(*ABSENT), self.reaching():
            return [(self / name)._entry(info) for name, info in sorted(self._listing().items())]
        return []

    def files(self) -> dict[str, Entry]:
        """Every file below this folder, by relative path."""
        if self.url.startswith(_FLAT):
            with suppress(*ABSENT), self.reaching():
                system, path = self.filesystem()
                listed = system.find(path, detail=True).items()
                below = {n[len(path) + 1 :]: info for n, info in listed if not n.endswith("/")}
                return {n: (self / n)._entry(info) for n, info in sorted(below.items()) if n}
            return {}
        start = len((self / "")._parts[0])
        files: dict[str, Entry] = {}
        folders = [self]
        while folders:
            found = [e for entries in self._each(Location.entries, folders) for e in entries]
            files |= {e.location._parts[0][start:]: e for e in found if not e.is_folder}
            folders = [e.location for e in found if e.is_folder]
        return dict(sorted(files.items()))

    def sizes(self) -> dict[str, int]:
        return {name: entry.size or 0 for name, entry in self.files().items()}

    def _each(self, call: Callable[[Any], _T], items: Sequence[Any]) -> list[_T]:
        """Remote storage is slow to answer, but answers many requests at once."""
        if self.is_local or len(items) < 2:
            return list(map(call, items))
        with ThreadPoolExecutor(16) as pool:
            return list(pool.map(call, items))

    def check_lease(self) -> None:
        if self.lease and not self.lease.exists():
            raise ConkerError(
                f"This run no longer holds its lease on {self}: it was paused and another "
                "run took over, or the folder was deleted. It stops and writes nothing more.\n"
                "Repeat the command when no other run is at work there."
            )

    def open(self, mode: str = "rb") -> IO[bytes]:
        """A stream. Unlike with `write`, a file that is being written can be seen."""
        if mode != "rb":
            self.check_lease()
        if self.is_local:
            if mode != "rb":
                os.makedirs(self.parent.url, exist_ok=True)
            return open(self.url, mode)
        with self.reaching():
            system, path = self.filesystem()
            # The default read-ahead of object stores, 50 MB, would outweigh a partition.
            stream = system.open(path, mode, block_size=8 << 20)
        if mode == "rb" and isinstance(stream, io.BytesIO):
            return io.BytesIO(stream.getvalue())  # memory:// gives all readers one position
        stream.system = system  # an archive is closed when its file system is dropped
        return stream

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        with self.reaching():
            system, path = self.filesystem()
            return system.cat_file(path, start=start, end=stop)

    def write(self, *parts: Any) -> None:
        """Write the buffers as one file, which appears whole or not at all."""
        self.check_lease()
        if not self.is_local:
            try:
                with self.reaching():
                    system, path = self.filesystem()
                    system.pipe_file(path, b"".join(parts))
            except FileNotFoundError as error:
                raise ConkerError(
                    f"{self} cannot be written ({error}). Check the URL, or create its bucket."
                ) from error
            return
        draft = Location(f"{self.url}.{uuid.uuid4().hex}{PARTIAL}")
        try:
            with draft.open("wb") as file:
                file.writelines(parts)
            self.check_lease()
            os.replace(draft.url, self.url)
        except BaseException:
            draft.remove()
            raise

    def remove(self) -> None:
        """Delete the file or folder, if it exists. Of a link, only the link is deleted."""
        self.check_lease()
        with suppress(*ABSENT), self.reaching():
            if self.is_local:
                is_folder = os.path.isdir(self.url) and not self.is_link()
                (shutil.rmtree if is_folder else os.remove)(self.url)
            elif found := self.entry():
                self._remove(found)

    def _remove(self, found: Entry) -> None:
        system, path = found.location.filesystem()
        with suppress(*ABSENT):
            if not found.is_folder:
                system.rm_file(path)
                return
            self._each(self._remove, found.location.entries())
            # On an object store a folder has gone with its last file, and a bucket is not ours.
            if not system.async_impl:
                system.rmdir(path)

    def move(self, target: Location) -> None:
        self.check_lease()
        if self.is_local:
            os.renames(self.url, target.url)
            return
        with self.reaching():
            (system, path), (_, destination) = self.filesystem(), target.filesystem()
            # Object stores have files only. Without its zarr.json, half a store would not be known.
            files = [""] if self.is_file() else [f"/{name}" for name in self.files()]
            files.sort(key=lambda file: file != "/zarr.json")
            for batch in (files[:1], files[1:]):
                self._each(lambda file: system.cp_file(path + file, destination + file), batch)
            self._each(lambda file: system.rm_file(path + file), files[1:])
        self.remove()

    def check_room(self, needed: float, way_out: str) -> None:
        """Refuse to start writing `needed` more bytes to a local disk that cannot hold them."""
        if not self.is_local:
            return
        folder = self
        while not folder.exists():
            folder = folder.parent
        free = shutil.disk_usage(folder.url).free
        if needed > free:
            raise ConkerError(
                f"{self} needs {show_bytes(needed)} more of disk, and only {show_bytes(free)} is "
                f"free.\n{way_out}"
            )

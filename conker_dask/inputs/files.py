"""Finding and opening files, local or remote, packed or plain."""

import atexit
import contextlib
import importlib
import io
import tempfile
import threading
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import IO, Any

from conker_dask.digests import digest
from conker_dask.errors import ConkerError
from conker_dask.inputs.patterns import expand
from conker_dask.runtime.checksums import content_hash
from conker_dask.runtime.identity import CONTENT
from conker_dask.runtime.location import Entry, Location, PathLike

_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_COPY_BYTES = 1 << 20
MOST_HASHED = 64 << 20
"""A larger remote file is known by its ETag, if it has one, to spare a second download."""


@dataclass(frozen=True)
class File:
    """A stream of bytes: a file, and what must be undone to read it."""

    path: str
    size: int
    stamp: str
    selector: str = ""  # the HDU or dataset in "file.fits[2]"
    codec: str = ""
    member: str = ""  # of a zip archive
    encoding: str = ""  # of text that must become UTF-8 with "\n" before it can be split
    is_folder: bool = False  # a Zarr store or a tree of Parquet files; see `members`
    version: str = ""  # tells an edit that kept size and stamp, for what this process caches
    _contents: dict[Any, str] = field(default_factory=dict, compare=False, repr=False)

    @property
    def location(self) -> Location:
        return Location(self.path)

    @property
    def label(self) -> str:
        name = self.location.name
        return f"{name}[{self.selector}]" if self.selector else name

    @property
    def packed(self) -> bool:
        """Whether reaching a byte means decoding all those before it."""
        return bool(self.codec or self.member or self.encoding or self.location.in_archive)

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The decompressed bytes. Failures to read them become a `ConkerError`."""
        if self.is_folder:
            raise ConkerError(
                f"{self.path} is a directory. Name its files, as in '{self.location / '*.fits'}'."
            )
        with self._reading(), contextlib.ExitStack() as stack:
            stream = stack.enter_context(self.location.open())
            if self.codec:
                stream = stack.enter_context(importlib.import_module(self.codec).open(stream))
            if self.member:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(self.member))
            yield stream

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, PermissionError) as error:
            raise ConkerError(
                f"{self.path}: cannot be opened ({error.strerror or type(error).__name__}).\n"
                "Check the path and its permissions. On a cluster, every worker must see it."
            ) from error
        except (ConnectionError, TimeoutError) as error:
            raise ConkerError(f"{self.path}: cannot be reached ({error}).") from error
        except Exception as error:
            if "range requests" in str(error):  # fsspec raises a plain ValueError
                raise _download_first(self.path) from error
            broken = (EOFError, OSError, UnicodeError, zlib.error, zipfile.BadZipFile)
            if isinstance(error, broken) or type(error).__name__ == "LZMAError":
                raise damaged(self.label, str(error)) from error
            raise

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def members(self) -> "dict[str, File]":
        """The files below a folder, by relative path. None of them is opened."""
        return {name: _file(entry) for name, entry in self.location.files().items()}

    def fingerprint(self) -> list[Any]:
        """How this stands in an identity: by its content, which is read once for that."""
        entries = self.location.files() if self.is_folder else {"": self.location.entry()}
        found = {name: entry for name, entry in entries.items() if entry}
        state = tuple(found.values())
        if state not in self._contents:
            with self._reading():
                self._contents[state] = digest({name: _content(e) for name, e in found.items()})
        size = sum(entry.size or 0 for entry in state)
        stamp = _folder_stamp(self.location) if self.is_folder else self.stamp
        return [self.path, self.selector, size, stamp, CONTENT + self._contents[state]]


def _content(file: Entry) -> str:
    size = _file(file).size
    if not file.location.is_local and file.version and size > MOST_HASHED:
        return f"{size} {file.version}"
    return content_hash(file.location, size)


def _folder_stamp(folder: Location) -> str:
    """What version 0.1.0 knew a Zarr map by."""
    system, path = folder.filesystem()
    files = system.find(path, detail=True)
    marks = ("size", "mtime", "ETag", "etag", "created")
    return digest({name: [info.get(mark) for mark in marks] for name, info in files.items()})


def damaged(label: str, detail: str) -> ConkerError:
    return ConkerError(
        f"{label}: the file is truncated or damaged ({detail}).\nDownload or write it again."
    )


def _download_first(url: str) -> ConkerError:
    return ConkerError(f"{url}: the server cannot send parts of a file. Download it first.")


def find_files(pattern: PathLike) -> list[File]:
    """The files that a path, URL or glob stands for, in sorted order; else its folders."""
    found, selector = expand(pattern)
    found = [entry for entry in found if not entry.is_folder] or found
    return [_with_codec(_file(entry, selector)) for entry in found]


def _file(entry: Entry, selector: str = "") -> File:
    place = entry.location
    if entry.is_folder:
        return File(place.url, 0, "", selector, is_folder=True)
    if entry.size is not None:
        version = entry.version or entry.stamp or uuid.uuid4().hex
        return File(place.url, entry.size, entry.stamp, selector, version=version)
    if place.is_local:
        raise ConkerError(f"{place} is a pipe or device. Save the catalog to a file first.")
    raise _download_first(place.url)


def _with_codec(file: File) -> File:
    head = b"" if file.is_folder else file.head(8)
    codec = next((name for magic, name in _CODECS.items() if head.startswith(magic)), "")
    return replace(file, codec=codec)


# Scratch copies made by this process, by what they are a copy of.
_copies: dict[tuple[File, str | None], File] = {}
_lock = threading.RLock()


@contextlib.contextmanager
def _scratch_errors(file: File, folder: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ConkerError(
            f"{file.label}: cannot write its unpacked copy in {folder} ({error}).\n"
            "Free some space, set TMPDIR to a larger disk, or unpack the file yourself."
        ) from error


def scratch_copy(file: File, scratch: str | None, content: Iterator[bytes]) -> File:
    """Write `content`, derived from `file`, to a scratch file that lasts until exit."""
    with _lock:
        known = _copies.get((file, scratch))
        if known is None or not known.location.exists():
            folder = Location.of(scratch or tempfile.gettempdir())
            place = folder / f"conker-{uuid.uuid4().hex[:12]}-{file.label[-80:].replace('/', '-')}"
            try:
                with _scratch_errors(file, folder), place.open("wb") as target:
                    size = sum(target.write(piece) for piece in content)
            except BaseException:
                _remove(place)
                raise
            _copies[file, scratch] = File(place.url, size, file.stamp)
        return _copies[file, scratch]


def unpacked(file: File, scratch: str | None) -> File:
    """`file` in a form that any process can read from any offset, decoded once."""
    return scratch_copy(file, scratch, _decoded(file)) if file.packed else file


def _decoded(file: File) -> Iterator[bytes]:
    with file.open() as stream:
        if file.encoding:
            text = io.TextIOWrapper(stream, file.encoding)
            while piece := text.read(_COPY_BYTES):
                yield piece.encode()
        else:
            yield from iter(lambda: stream.read(_COPY_BYTES), b"")


@atexit.register
def remove_copies(within: str = "") -> None:
    """Delete the scratch copies that were made in or below a folder, or all."""
    for key in list(_copies):
        if f"{key[1]}/".startswith(within and f"{within}/") and (copy := _copies.pop(key, None)):
            _remove(copy.location)


def _remove(place: Location) -> None:
    with contextlib.suppress(OSError, ConkerError):
        place.remove()

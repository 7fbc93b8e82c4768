"""Finding and opening files, local or remote, packed or plain."""

import atexit
import contextlib
import glob
import importlib
import io
import os
import re
import tempfile
import threading
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

from conker_dask.errors import ConkerError
from conker_dask.runtime.location import Location

_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_STAMPS = ("ETag", "etag", "mtime", "LastModified", "updated", "last_modified", "created")
_COPY_BYTES = 1 << 20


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

    @property
    def label(self) -> str:
        name = re.split(r"[/\\]", self.path)[-1]
        return f"{name}[{self.selector}]" if self.selector else name

    @property
    def packed(self) -> bool:
        """Whether reaching a byte means decoding all those before it."""
        return bool(self.codec or self.member or self.encoding)

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The decompressed bytes. Failures to read them become a `ConkerError`."""
        try:
            with contextlib.ExitStack() as stack:
                stream = stack.enter_context(_open(self.path, "rb"))
                if self.codec:
                    stream = stack.enter_context(importlib.import_module(self.codec).open(stream))
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    stream = stack.enter_context(archive.open(self.member))
                yield stream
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


def damaged(label: str, detail: str) -> ConkerError:
    return ConkerError(
        f"{label}: the file is truncated or damaged ({detail}).\nDownload or write it again."
    )


def _download_first(url: str) -> ConkerError:
    return ConkerError(f"{url}: the server cannot send parts of a file. Download it first.")


def find_files(pattern: str | os.PathLike[str]) -> list[File]:
    """The files that a path, URL or glob stands for, in sorted order."""
    text = os.fspath(pattern).removeprefix("file://")
    attempts = [(text, "")]
    if chosen := re.fullmatch(r"(.+)\[([^\[\]]+)\]", text):
        attempts.append((chosen[1], chosen[2]))
    for name, selector in attempts:
        found = _remote(name) if "://" in name else _local(name)
        if found:
            return [_with_codec(File(*entry, selector=selector)) for entry in found]
    if os.path.isdir(text):
        raise ConkerError(f"{text} is a directory. Name its files, as in '{text}/*.fits'.")
    problem = "no file matches this pattern" if re.search(r"[*?]", text) else "no such file"
    raise ConkerError(f"{text}: {problem}. Check the path.")


def _local(name: str) -> list[tuple[str, int, str]]:
    name = os.path.expanduser(name)
    if os.path.isdir(name):  # Dask and Spark write one Parquet table as a directory
        name = os.path.join(glob.escape(name), "*.parquet")
    elif os.path.exists(name) and not os.path.isfile(name):
        raise ConkerError(f"{name} is a pipe or device. Save the catalog to a file first.")
    paths = [name] if os.path.isfile(name) else sorted(glob.glob(name, recursive=True))
    stats = [(os.path.abspath(path), os.stat(path)) for path in paths if os.path.isfile(path)]
    return [(path, stat.st_size, str(stat.st_mtime_ns)) for path, stat in stats]


def _remote(url: str) -> list[tuple[str, int, str]]:
    import fsspec

    try:
        system, path = fsspec.core.url_to_fs(url)
        if system.isfile(path):
            found = {path: system.info(path)}
        else:
            found = system.glob(path if glob.has_magic(path) else f"{path}/*.parquet", detail=True)
    except FileNotFoundError:
        return []
    except Exception as error:  # each storage backend has exceptions of its own
        raise ConkerError(f"{url}: cannot be reached ({error}).") from error
    if any(info.get("size") is None and info["type"] == "file" for info in found.values()):
        raise _download_first(url)
    return [
        (system.unstrip_protocol(name), info["size"], _stamp(info))
        for name, info in sorted(found.items())
        if info["type"] == "file"
    ]


def _stamp(info: dict[str, Any]) -> str:
    return next((str(info[key]) for key in _STAMPS if info.get(key)), "")


def _with_codec(file: File) -> File:
    head = file.head(8)
    codec = next((name for magic, name in _CODECS.items() if head.startswith(magic)), "")
    return replace(file, codec=codec)


def _open(path: str, mode: str) -> Any:
    if "://" not in path:
        return open(path, mode)
    import fsspec

    # The default read-ahead of object stores, 50 MB, would outweigh a partition.
    system, name = fsspec.core.url_to_fs(path)
    stream = system.open(name, mode, block_size=8 << 20)
    if mode == "rb" and isinstance(stream, io.BytesIO):
        return io.BytesIO(stream.getvalue())  # memory:// gives all readers one position
    return stream


# Scratch copies made by this process, by what they are a copy of.
_copies: dict[tuple[File, str | None], File] = {}
_lock = threading.RLock()


@contextlib.contextmanager
def _scratch_errors(file: File, folder: str) -> Iterator[None]:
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
        if known is None or not Location.of(known.path).exists():
            folder = scratch or tempfile.gettempdir()
            path = f"{folder.rstrip('/')}/conker-{uuid.uuid4().hex[:12]}-{file.label[-80:]}"
            try:
                with _scratch_errors(file, folder):
                    if "://" not in folder:
                        os.makedirs(folder, exist_ok=True)
                    with _open(path, "wb") as target:
                        size = sum(target.write(piece) for piece in content)
            except BaseException:
                _remove(path)
                raise
            _copies[file, scratch] = File(path, size, file.stamp)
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
def remove_copies(paths: tuple[str, ...] | None = None) -> None:
    """Delete the scratch copies of these files, or of all."""
    for key in list(_copies):
        if (paths is None or key[0].path in paths) and (copy := _copies.pop(key, None)):
            _remove(copy.path)


def _remove(path: str) -> None:
    with contextlib.suppress(Exception):  # each storage backend has exceptions of its own
        if "://" in path:
            import fsspec

            system, name = fsspec.core.url_to_fs(path)
            system.rm_file(name)
        else:
            os.remove(path)

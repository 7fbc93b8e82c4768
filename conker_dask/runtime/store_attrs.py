"""Whose a store is, and who may write it. Its `zarr.json` is written first and deleted last."""

from __future__ import annotations

import errno
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.runtime.lease import PRIVATE, leased
from conker_dask.runtime.location import PARTIAL, Location, PathLike

LEASES = ".leases"
SUCCESSOR = ".successor"


def check_ours(location: Location, content: str) -> dict[str, Any]:
    """The attributes of our store of this `content`; none if the place is free for one."""
    attrs = read_attrs(location)
    if attrs.get("content") == content and "edition" in attrs:
        return attrs
    if location.is_file() or any(not n.endswith((PARTIAL, LEASES)) for n in location.names()):
        raise ConkerError(
            f"{location} exists and is not a {content} store of conker-dask, so it is left "
            "alone.\nMove it away, or choose another place."
        )
    return {}


@contextmanager
def held_store(where: PathLike | Location, content: str) -> Iterator[Location]:
    """Hold the lease of a store, or of the run directory that it lies in."""
    location = Location.of(where)
    check_ours(location, content)
    in_run = (location.parent / PRIVATE / "manifest.json").exists()
    folder = location.parent / PRIVATE / "leases" if in_run else location / LEASES
    try:
        with ExitStack() as stack:
            try:
                location = stack.enter_context(leased(folder, location))
            except OSError as error:  # a store that cannot be written can still be reused
                if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                    raise
            yield location
    finally:
        if location.is_local and not in_run:
            with suppress(OSError):  # Zarr warns of a folder that is no array
                os.rmdir(folder.url)


@contextmanager
def replacing(location: Location, reads: Iterable[str]) -> Iterator[Location]:
    """A place for a new store, which replaces the one at `location` only once it is finished."""
    if any(f"{Location.of(path)}/".startswith(f"{location}/") for path in reads):
        raise ConkerError(f"overwrite would remove the input in {location}. Use another store.")
    if not read_attrs(location):
        yield location
        return
    new = location / SUCCESSOR
    new.remove()
    try:
        yield new
        empty_store(location, keep=SUCCESSOR)
        # From here on, what a kill leaves is a partly written store of the new fields.
        write_attrs(location, read_attrs(new) | {"complete": False})
        for name in sorted(new.names(), key=lambda name: name == "zarr.json"):
            (new / name).move(location / name)
    finally:
        new.remove()


def read_attrs(location: Location) -> dict[str, Any]:
    """The attributes of the Zarr group at `location`; none if there is no such group."""
    return read_group(location).get("attributes", {})


def read_group(location: Location) -> dict[str, Any]:
    try:
        return json.loads((location / "zarr.json").read())
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (json.JSONDecodeError, UnicodeError) as error:
        raise ConkerError(
            f"{location}/zarr.json is damaged ({error}). Delete {location} and repeat the command."
        ) from error


def write_attrs(location: Location, attrs: Mapping[str, Any]) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    (location / "zarr.json").write(json.dumps(group).encode())


def add_attrs(location: Location, **attrs: Any) -> None:
    """Unlike `write_attrs`, this keeps a finished store's list of its arrays."""
    group = read_group(location)
    group["attributes"] |= attrs
    (location / "zarr.json").write(json.dumps(group).encode())


def empty_store(location: Location, keep: str = "") -> None:
    """Delete all but the attributes, so that what a kill midway leaves is still known as ours."""
    with suppress(ConkerError, OSError):  # a damaged store or a full disk is no obstacle
        if attrs := read_attrs(location):
            write_attrs(location, attrs | {"complete": False})
    for name in location.names():
        if name not in ("zarr.json", LEASES, keep):
            (location / name).remove()


def remove_store(location: Location) -> None:
    """Delete a store, or any other file or folder. What a link points to is left alone."""
    if not location.is_link():
        empty_store(location)
    location.remove()

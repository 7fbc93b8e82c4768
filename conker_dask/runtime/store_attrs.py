"""A store's own `zarr.json`, which says whose it is. It is written first and deleted last."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.runtime.location import Location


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


def empty_store(location: Location) -> None:
    """Delete all but the attributes, so that what a kill midway leaves is still known as ours."""
    with suppress(ConkerError, OSError):  # a damaged store or a full disk is no obstacle
        if attrs := read_attrs(location):
            write_attrs(location, attrs | {"complete": False})
    for name in location.names():
        if name != "zarr.json":
            (location / name).remove()


def remove_store(location: Location) -> None:
    """Delete a store, or any other file or folder. What a link points to is left alone."""
    if not location.is_link():
        empty_store(location)
    location.remove()

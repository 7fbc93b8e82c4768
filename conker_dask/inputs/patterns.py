"""What a user's name for inputs stands for. This is the only place where a name is a pattern."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase

from conker_dask.errors import ConkerError
from conker_dask.runtime.location import Entry, Location, PathLike

_MAGIC = re.compile(r"[*?[]")


def expand(pattern: PathLike | Location) -> tuple[list[Entry], str]:
    """The files and folders that a path, URL or glob names, and the selector in "name[2]".

    What exists under the very name wins over a selector, and a selector over a glob.
    No file is opened.
    """
    readings = [(Location.of(pattern), "")]
    if chosen := re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(pattern)):
        readings.append((Location.of(chosen[1]), chosen[2]))
    if readings[0][0].is_web:  # some servers answer "forbidden" for a name that they lack
        readings.reverse()
    for search in (_named, _matching):
        for place, selector in readings:
            if found := {entry.location.url: entry for entry in search(place)}:
                return [found[url] for url in sorted(found)], selector
    problem = "no file matches this pattern" if re.search(r"[*?]", str(pattern)) else "no such file"
    raise ConkerError(f"{pattern}: {problem}. Check the path.")


def is_zarr(folder: Location) -> bool:
    return any((folder / mark).exists() for mark in ("zarr.json", ".zgroup", ".zarray"))


def _named(place: Location) -> Iterator[Entry]:
    if found := place.entry():
        yield found
    elif place.is_web and is_zarr(place):
        yield Entry(place, None, "", is_folder=True)  # a web server need not know of folders


def _matching(place: Location) -> Iterator[Entry]:
    """Part by part, so that a folder called "run[1]" may hold the files "*.fits"."""
    if place.parent == place or not _MAGIC.search(place.url):
        return
    if place.is_web and "*" not in place.url:  # there, "?" starts a query
        return
    name = place.name
    for folder in _folders(place.parent):
        if not _MAGIC.search(name) or (folder / name).exists():
            yield from _named(folder / name)
        elif name == "**":
            yield from _below(folder)
        else:
            for entry in folder.entries():
                hidden = entry.location.name.startswith(".") and not name.startswith(".")
                if fnmatchcase(entry.location.name, name) and not hidden:
                    yield entry


def _folders(place: Location) -> list[Location]:
    if place.parent == place or not _MAGIC.search(place.url) or place.exists():
        return [place]
    here = _folders(place.parent) if place.name == "**" else []
    return here + [entry.location for entry in _matching(place) if entry.is_folder]


def _below(folder: Location) -> Iterator[Entry]:
    for entry in folder.entries():
        if not entry.location.name.startswith("."):
            yield entry
            if entry.is_folder:
                yield from _below(entry.location)

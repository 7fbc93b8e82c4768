"""Which files are mocks, what they are called, and which of two suites belong together."""

from __future__ import annotations

import itertools
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.inputs.patterns import expand
from conker_dask.runtime.location import Location
from conker_dask.runtime.progress import note


def named_sources(sources: Any) -> dict[str, Any]:
    """One catalog per file or table. Files are named from their common folder, tables numbered."""
    items: list[Any] = []
    for item in sources if isinstance(sources, list | tuple) else [sources]:
        items += _expand(os.fspath(item)) if isinstance(item, str | os.PathLike) else [item]
    paths = [item for item in items if isinstance(item, str)]
    if repeated := [path for path, times in Counter(paths).items() if times > 1]:
        raise ConkerError(f"{repeated[0]} is given twice. Give each file once.")
    folders = zip(*(path.split("/")[:-1] for path in paths), strict=False)
    common = itertools.takewhile(lambda names: len(set(names)) == 1, folders)
    start = sum(len(names[0]) + 1 for names in common)
    return {item[start:] if isinstance(item, str) else str(n): item for n, item in enumerate(items)}


def _expand(pattern: str) -> list[str]:
    """No file is opened, so that a bad or missing one can be reported on its own later."""
    if not re.search(r"[*?[]", pattern):
        return [Location.of(pattern).url]
    found, selector = expand(pattern)
    urls = sorted((entry.location.url for entry in found), key=_naturally)
    return [url + f"[{selector}]" * bool(selector) for url in urls]


def _naturally(name: str) -> list[Any]:
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", name))]


def partners(names: Sequence[str], others: Sequence[str]) -> dict[str, str] | None:
    """The partner among `others` of each name that has one; None if the names cannot tell.

    Partners have the same name, or else the same serial number: mock_NGC_007 and mock_SGC_7.
    """
    if shared := set(names) & set(others):
        return {name: name for name in names if name in shared}
    ours, theirs = _serials(names), _serials(others)
    if ours is None or theirs is None:
        return None
    return {name: theirs[serial] for serial, name in ours.items() if serial in theirs}


def partner_sources(mocks: Sequence[str], sources: Any, flag: str) -> list[tuple[str, Any]]:
    """Each mock with its own among `sources`, which were given as `flag`."""
    found = named_sources(sources)
    names = list(found)
    tables = any(name.isdigit() for name in (*mocks, *names))
    pairs = partners(mocks, names) if names and not tables else None
    if pairs is None and len(names) == len(mocks):
        note(f"The mocks and {flag} are paired in the order given.")
        pairs = dict(zip(mocks, names, strict=True))
    if alone := [mock for mock in mocks if mock not in (pairs or {})]:
        kind = (
            flag.rpartition("-")[2]
            .replace("shifted", "shifted randoms")
            .replace("cross", "partner")
        )
        raise ConkerError(
            f"{flag} has no {kind} for {some(alone)} among the {len(names):,} given.\n"
            "Give one file for each mock, with the mock's number in its name."
        )
    return [(mock, found[name]) for mock, name in (pairs or {}).items()]


def _serials(names: Sequence[str]) -> dict[tuple[int, ...], str] | None:
    """Each name by the numbers in it that vary over the suite, or by its last if it is alone."""
    stems = (re.sub(r"(\.[A-Za-z]\w*)*(\[.*\])?$", "", name) for name in names)
    numbers = [tuple(map(int, re.findall(r"\d+", stem))) for stem in stems]
    if len(set(numbers)) < len(names) or len(set(map(len, numbers))) > 1 or not numbers[0]:
        return None
    columns = dict.fromkeys(zip(*numbers, strict=True))  # a folder may repeat its file's number
    varying = [column for column in columns if len(set(column)) > 1] or [(numbers[0][-1],)]
    return dict(zip(zip(*varying, strict=True), names, strict=True))


def some(names: Sequence[str], most: int = 3) -> str:
    """The first few names, for a message."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)

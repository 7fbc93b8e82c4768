"""What stored work was made from, so that it is reused only for the same question.

An input file stands in an identity as [path, selector, size, stamp, content], and only its selector
and content count. Version 0.1.0 recorded no content: its files are known by the rest.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import Any

from conker_dask import __version__
from conker_dask.digests import digest, to_json
from conker_dask.errors import ConkerError

FORMAT_VERSION = 1
CONTENT = "content:"

Identity = Mapping[str, Any]


def stamp(content: str) -> dict[str, Any]:
    """The attributes that mark a store or result as ours."""
    return {"content": content, "format_version": FORMAT_VERSION, "conker_version": __version__}


def check_format(attrs: Mapping[str, Any], where: object) -> None:
    """Refuse what a later release wrote, and what was not written to the end."""
    version = int(attrs.get("format_version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise ConkerError(
            f"{where} has format version {version}, written by conker-dask "
            f"{attrs.get('conker_version', '?')}. This is conker-dask {__version__}, which reads "
            f"up to version {FORMAT_VERSION}. Upgrade to open it."
        )
    if not attrs.get("complete", True):
        raise ConkerError(
            f"{where} is only partly written. Repeat the command that made it: "
            "it carries on where it stopped."
        )


def key_of(identity: Identity) -> str:
    """A name for the work that does not change when its inputs are touched, copied or moved."""
    return digest(to_json(_with_files(_plain(identity), lambda file: [file[1], file[4]])))


def as_first_recorded(identity: Identity) -> Identity:
    """The identity that version 0.1.0 gave to the same work on catalogs."""
    return _with_files(_plain(identity), lambda file: file[:4])


def is_same(stored: Identity, wanted: Identity) -> bool:
    return not any(differences(_plain(stored), _plain(wanted)))


def require_same(stored: Identity, wanted: Identity, where: object) -> None:
    """Refuse to reuse work made from other inputs or settings, and say which."""
    changes = list(differences(_plain(stored), _plain(wanted)))
    if changes:
        listed = "".join(f"\n  {_change(*change)}" for change in changes[:8])
        listed += f"\n  and {len(changes) - 8} more" if len(changes) > 8 else ""
        raise ConkerError(
            f"{where} holds work made from other inputs or settings:{listed}\n"
            "Write somewhere else, or replace it with --overwrite (overwrite=True in Python)."
        )


def _change(name: str, old: Any, new: Any) -> str:
    if name.endswith(("contents", "content")) and old and new:  # these are digests
        return f"{name}: the values differ"

    def shown(value: Any) -> Any:
        if isinstance(value, dict):
            return "given"
        return "not given" if value is None or value == [] else value

    return f"{name}: was {shown(old)}, is now {shown(new)}"


def differences(old: Any, new: Any, name: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The leaves at which two JSON values differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted(old.keys() | new.keys()):
            yield from differences(old.get(key), new.get(key), f"{name} {key}".strip())
    elif _are_records(old) and _are_records(new) and len(old) == len(new):
        for before, after in zip(old, new, strict=True):
            yield from differences(before, after, name)
    elif _is_file(new) and isinstance(old, list):
        yield from _file_changes(name, [old], [new])
    elif _are_files(old) and _are_files(new):
        yield from _file_changes(name, old, new)
    elif old != new:
        yield name, old, new


def _plain(identity: Identity) -> Any:
    return json.loads(to_json(identity))


def _with_files(value: Any, change: Callable[[list[Any]], Any]) -> Any:
    if _is_file(value):
        return change(value)
    if isinstance(value, dict):
        return {key: _with_files(item, change) for key, item in value.items()}
    return [_with_files(item, change) for item in value] if isinstance(value, list) else value


def _is_file(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 5 and str(value[4]).startswith(CONTENT)


def _are_files(value: Any) -> bool:
    return isinstance(value, list) and all(
        _is_file(file) or (isinstance(file, list) and len(file) == 4) for file in value
    )


def _is_same_file(old: list[Any], new: list[Any]) -> bool:
    if _is_file(old) and _is_file(new):
        return (old[1], old[4]) == (new[1], new[4])
    return old[:4] == new[:4] or old == [new[0], new[1], new[3]]  # a Zarr map had no size


def _file_changes(name: str, old: list[Any], new: list[Any]) -> Iterator[tuple[str, Any, Any]]:
    """Name only the files that differ, as there may be thousands."""
    if len(old) == len(new):
        pairs = [pair for pair in zip(old, new, strict=True) if not _is_same_file(*pair)]
        for before, after in pairs:
            yield (
                f"{name} {_label(after)}",
                _state(before, after),
                _state(after[: max(4, len(before))], after),
            )
        return
    yield name, f"{len(old):,} files", f"{len(new):,}"
    earlier, later = ({_label(file) for file in files} for files in (old, new))
    for label in sorted(earlier ^ later):
        was, now = ("read", "not read") if label in earlier else ("not read", "read")
        yield f"{name} {label}", was, now


def _label(file: list[Any]) -> str:
    return f"{file[0]}[{file[1]}]" if file[1] else file[0]


def _state(file: list[Any], now: list[Any]) -> str:
    """A file as it was or is, in words."""
    mark = str(file[-1]).replace(CONTENT, "content ")
    if mark.isdigit() and len(mark) < 21:  # nanoseconds; object stores give a tag
        seconds, rest = divmod(int(mark), 10**9)
        mark = f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M:%S}.{rest:09}"
    other = f"{_label(file)}, " * (file[:2] != now[:2])
    return other + f"{file[2]:,} bytes " * (len(file) > 3) + f"({mark})"


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)

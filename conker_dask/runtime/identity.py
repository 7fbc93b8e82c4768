"""What stored work was made from, so that it is reused only for the same question."""

import json
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

from conker_dask import __version__
from conker_dask.digests import to_json
from conker_dask.errors import ConkerError

FORMAT_VERSION = 1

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


def require_same(stored: Identity, wanted: Identity, where: object) -> None:
    """Refuse to reuse work made from other inputs or settings, and say which."""
    changes = list(differences(json.loads(to_json(stored)), json.loads(to_json(wanted))))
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
    elif name.endswith("files") and _are_files(old) and _are_files(new):
        yield from _file_changes(name, old, new)
    elif old != new:
        yield name, old, new


def _are_files(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(f, list) and len(f) == 4 for f in value)


def _file_changes(name: str, old: list[Any], new: list[Any]) -> Iterator[tuple[str, Any, Any]]:
    """Compare lists of [path, selector, size, stamp] file by file, as there may be thousands."""
    before, after = (
        {f"{path}[{part}]" if part else path: _state(size, stamp) for path, part, size, stamp in fs}
        for fs in (old, new)
    )
    if before == after and old != new:
        yield name, [file[0] for file in old], [file[0] for file in new]
    for path in dict.fromkeys([*before, *after]):
        if before.get(path) != after.get(path):
            yield f"{name} {path}", before.get(path, "not read"), after.get(path, "not read")


def _state(size: int, stamp: str) -> str:
    if str(stamp).isdigit() and len(str(stamp)) < 21:  # nanoseconds; object stores give a tag
        seconds, rest = divmod(int(stamp), 10**9)
        stamp = f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M:%S}.{rest:09}"
    return f"{size:,} bytes ({stamp})"


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)

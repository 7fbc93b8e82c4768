"""Settings as TOML: `conker run --config` reads it, and each run writes one to repeat it."""

from __future__ import annotations

import json
import os
import tomllib
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.pipeline.setting_types import source, sources
from conker_dask.pipeline.settings import FIELDS, Settings, check_names
from conker_dask.runtime.location import Location, PathLike

PATHS = [name for name, field in FIELDS.items() if field.metadata["read"] in (source, sources)]
NOT_REPEATED = ("overwrite", "dry_run", "scheduler")


def read_settings(path: PathLike, command: str = "run") -> dict[str, Any]:
    """The options for `command` in a settings file. Relative paths start at the file's folder."""
    file = Location.of(path)
    try:
        content = file.read()
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        options = tomllib.loads(content.decode(encoding))
    except OSError as error:
        raise ConkerError(f"{path}: cannot be read ({error.strerror}).") from error
    except UnicodeError as error:
        raise ConkerError(f"{path}: is not text in UTF-8. Save it as that.") from error
    except ValueError as error:
        raise ConkerError(
            f"{path}: is not valid TOML: {error}.\n"
            'Lines look like order = 3 and edges = "55:140:5".'
        ) from error
    if twice := [name for name in options if "-" in name and name.replace("-", "_") in options]:
        raise ConkerError(f"{path}: {twice[0]} is set twice, with dashes and with underscores.")
    if (meant := options.pop("command", command)) != command:
        raise ConkerError(
            f"{path} is for `conker {meant}`, not `conker {command}`.\n"
            "Use that command, or remove the file's `command` line."
        )
    options = {name.replace("-", "_"): value for name, value in options.items()}
    check_names(options, (name for name in FIELDS if name != "cosmology"), f"{path}: ")
    folder = file.parent.url
    return {n: _from(folder, v) if n in PATHS else v for n, v in options.items()}


def _from(folder: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_from(folder, item) for item in value]
    if not isinstance(value, str) or not value or "://" in value:
        return value
    return os.path.join(folder, os.path.expanduser(value))


def to_toml(settings: Settings, command: str = "run") -> str:
    lines = [f"# Repeat this run with: conker {command} --config {command.split()[0]}.toml"]
    if command != "run":  # to `conker run`, a suite of mocks would be one catalog
        lines.append(f'command = "{command}"')
    for name in FIELDS:
        if name in NOT_REPEATED or not settings.given(name):
            continue
        value = getattr(settings, name)
        if name.endswith("columns") and isinstance(value, dict):
            value = ",".join(f"{role}={column}" for role, column in value.items())
        if _is_plain(value):
            value = _from(os.getcwd(), value) if name in PATHS else value
            lines.append(f"{name} = {json.dumps(value, ensure_ascii=False)}")
        else:  # an unknown key, so that the file cannot silently repeat something else
            lines.append(f'{name}_from_python = "a {type(value).__name__}, which no file can hold"')
    return "\n".join([*lines, ""]).encode(errors="backslashreplace").decode()


def _is_plain(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(item, str | int | float) for item in items)

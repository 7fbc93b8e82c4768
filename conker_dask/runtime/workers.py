"""The workers of a cluster: who is there, whether they can do our work, and who is using them."""

from __future__ import annotations

import asyncio
import functools
import hashlib
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import conker_dask
from conker_dask.errors import ConkerError
from conker_dask.runtime.location import Location
from conker_dask.runtime.resources import active_client, reaching_scheduler

SAMPLE_BYTES = 1 << 16
OTHER_CODE = (ImportError, AttributeError, TypeError)
"""What unpickling one of our functions raises, where the package is absent or differs."""


@dataclass
class Roster:
    """What all jobs of one client know of its workers."""

    places: list[Location] = field(default_factory=list)  # what those who join must see
    checked: set[str] = field(default_factory=set)
    users: dict[str, object] = field(default_factory=dict)  # a plan counts on a whole worker


_rosters: weakref.WeakKeyDictionary[Any, Roster] = weakref.WeakKeyDictionary()


def roster_of(client: Any) -> Roster:
    return _rosters.setdefault(client, Roster())


def check_workers_see(places: Iterable[str | Location]) -> None:
    """Refuse at once if a worker of the active cluster does not see these as we do."""
    if client := active_client():
        locations = [Location.of(place) for place in places]
        with reaching_scheduler(client):
            _check_scheduler(client)
            _check(client, None, locations)
        roster_of(client).places = locations


def admitted(client: Any, workers: Iterable[str]) -> set[str]:
    """Those that have passed the check. One that does not answer is asked again next time."""
    roster, workers = roster_of(client), set(workers)
    if new := workers - roster.checked:
        _check(client, sorted(new), roster.places)
    return workers & roster.checked


def is_wanted(worker: str, about: dict[str, Any], asked: dict[str, Any]) -> bool:
    """Whether the user's `dask.annotate(workers=..., resources=...)` lets this one work."""
    named, wants = asked.get("workers"), asked.get("resources")
    names = {worker, worker.partition("://")[2], about["name"], about["host"]}
    if isinstance(named, list) and not asked.get("allow_other_workers") and names.isdisjoint(named):
        return False
    wants = wants if isinstance(wants, dict) else {}
    return all(about["resources"].get(name, 0) >= amount for name, amount in wants.items())


def _check(client: Any, workers: list[str] | None, places: list[Location]) -> None:
    ours, views = _view(places)
    answers = client.run(_report, places, workers=workers, on_error="return")
    for worker, answer in answers.items():
        if isinstance(answer, OTHER_CODE):
            raise _other_release(f"Worker {worker}", answer)
        if isinstance(answer, ConkerError | PermissionError):
            raise ConkerError(f"Worker {worker}: {answer}")
        if isinstance(answer, Exception):  # it has just died, or is cut off
            continue
        if answer[0] != ours:
            raise _other_release(f"Worker {worker}", answer[0])
        for place, here, there in zip(places, views, answer[1], strict=True):
            if here and there != here:
                problem = "sees something else at" if there else "cannot see"
                raise ConkerError(
                    f"Worker {worker} {problem} {place}.\nPut inputs and outputs on a file "
                    "system that all workers share, or give them as URLs."
                )
        roster_of(client).checked.add(worker)


def _check_scheduler(client: Any) -> None:
    """It unpickles each graph, and so needs the code too."""
    try:
        theirs = client.run_on_scheduler(_release)
    except OTHER_CODE as error:
        raise _other_release("The scheduler", error) from error
    if theirs != _release():
        raise _other_release("The scheduler", theirs)


def _other_release(who: str, theirs: str | Exception) -> ConkerError:
    problem = f"has conker-dask {theirs}, and this is {_release()}"
    if isinstance(theirs, Exception):
        problem = f"lacks conker-dask {_release()} or what it needs ({theirs})"
    return ConkerError(
        f"{who} {problem}.\nInstall the same release everywhere, and restart the cluster."
    )


async def _report(places: list[Location]) -> tuple[str, list[Any]]:
    return await asyncio.to_thread(_view, places)  # slow storage must not stop the heartbeat


def _view(places: list[Location]) -> tuple[str, list[Any]]:
    return _release(), [_glimpse(place) for place in places]


@functools.cache
def _release() -> str:
    """The version and a digest of the code, as installs from git share a version's number."""
    code = hashlib.sha256()
    for file in sorted(Path(conker_dask.__file__).parent.rglob("*.py")):
        code.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"{conker_dask.__version__}+{code.hexdigest()[:7]}"


def _glimpse(place: Location) -> tuple[Any, ...] | None:
    """Enough to tell a host's own file or folder from another of the same name."""
    if (entry := place.entry()) is None:
        return None
    if entry.is_folder:
        return ("folder", not place.lease or place.lease.exists())
    if not place.is_local or not entry.size:
        return ("file", entry.size)
    ends = place.read(0, SAMPLE_BYTES) + place.read(max(0, entry.size - SAMPLE_BYTES))
    return ("file", entry.size, hashlib.sha256(ends).hexdigest())

"""Finding the damaged parts of a store before it is reused. What is missing gets redone."""

from __future__ import annotations

import json

from conker_dask.runtime.checksums import is_intact
from conker_dask.runtime.location import PARTIAL, Location
from conker_dask.runtime.progress import note
from conker_dask.runtime.resources import Resources
from conker_dask.runtime.scheduling import Graph, add, check_workers_see, execute, gather

CHUNKS_PER_TASK = 16


def discard_damaged(store: Location) -> None:
    """Read every chunk that has a checksum, on the workers, and remove those that fail."""
    sizes = store.sizes()
    chunks: list[tuple[Location, int]] = []
    for name in [file.removesuffix("/zarr.json") for file in sizes if file.endswith("/zarr.json")]:
        try:
            codecs = json.loads((store / name / "zarr.json").read()).get("codecs", [])
        except (json.JSONDecodeError, UnicodeError):
            _discard(store / name)
            continue
        if {"name": "crc32c"} in codecs:
            files = (f for f in sizes if f.startswith(f"{name}/c") and not f.endswith(PARTIAL))
            chunks += [(store / file, sizes[file]) for file in files]
    if not chunks:
        return
    check_workers_see([store])
    graph: Graph = {}
    starts = range(0, len(chunks), CHUNKS_PER_TASK)
    units = [add(graph, "check", _damaged, chunks[n : n + CHUNKS_PER_TASK]) for n in starts]
    use = Resources.detect(None, None)
    job = gather(graph, units, use.threads, use)
    for damaged in execute(job, f"checking {store.name}", use.threads).values():
        for file in damaged:
            _discard(file)


def _damaged(chunks: list[tuple[Location, int]]) -> list[Location]:
    return [file for file, size in chunks if file.exists() and not is_intact(file, size)]


def _discard(part: Location) -> None:
    note(f"{part} is damaged, and is computed again.")
    part.remove()

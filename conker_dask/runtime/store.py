"""Zarr stores that are written chunk by chunk, resumed, and never misread.

Every chunk has one writer and is written even when it is all zero, and the fill value is NaN.
So a chunk's presence marks it as done, and a lost chunk cannot pass for empty space.
Every chunk ends in a checksum. Whoever claims a store discards those that fail, which redoes them.
"""

from __future__ import annotations

import json
import math
import uuid
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from conker_dask.digests import to_json
from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import AXES, Box, Shape, boxes_of, chunks_of
from conker_dask.runtime.chunk_files import (
    PACKING,
    UNDECODABLE,
    chunk_shape,
    codecs_of,
    culprit,
    present,
    read_box,
    unless_undecodable,
    write_box,
)
from conker_dask.runtime.damage import discard_damaged
from conker_dask.runtime.identity import (
    Identity,
    as_first_recorded,
    check_format,
    key_of,
    require_same,
    stamp,
)
from conker_dask.runtime.location import PARTIAL, Location, PathLike
from conker_dask.runtime.store_attrs import (
    SUCCESSOR,
    add_attrs,
    check_ours,
    empty_store,
    read_attrs,
    read_group,
    write_attrs,
)

if TYPE_CHECKING:
    import xarray as xr

BOOKKEEPING = ("identity", "inputs", "complete", "edition")


@dataclass(frozen=True)
class Layout:
    """How one float32 variable is laid out."""

    dims: tuple[str, ...]
    shape: Shape
    chunk: Shape
    compress: bool
    long_name: str

    @property
    def files(self) -> int:
        return math.prod(math.ceil(n / c) for n, c in zip(self.shape, self.chunk, strict=True))

    @property
    def chunk_bytes(self) -> int:
        return 4 * math.prod(self.chunk)


@dataclass(frozen=True)
class Store:
    """A handle on one store, small enough to travel in every task."""

    location: Location
    edition: str  # changes when the store is rewritten, which outdates this handle

    @classmethod
    def claim(
        cls, where: PathLike | Location, content: str, identity: Identity, *, overwrite: bool
    ) -> Store:
        """Open the store that holds this very work, whole or in part, or else start it."""
        location = Location.of(where)
        attrs = check_ours(location, content)
        if attrs and not overwrite:
            check_format({**attrs, "complete": True}, location)
            stored = json.loads(attrs.get("inputs", attrs["identity"]))
            require_same(stored, identity, location)
            (location / SUCCESSOR).remove()  # of an overwrite that was killed
            discard_damaged(location)
            return cls(location, attrs["edition"])
        empty_store(location)
        edition = uuid.uuid4().hex
        attrs = stamp(content) | {"identity": to_json(identity), "edition": edition}
        write_attrs(location, attrs | {"complete": False})
        return cls(location, edition)

    def is_from_first_version(self, identity: Identity) -> bool:
        """Whether it still knows its files by path, size and time, as version 0.1.0 did."""
        stored = json.loads(self.attrs.get("inputs", self.attrs["identity"]))
        return stored == as_first_recorded(stored) and key_of(stored) != key_of(identity)

    def know_by_content(self, identity: Identity) -> None:
        with suppress(OSError):
            add_attrs(self.location, inputs=to_json(identity))  # the cubes hang on "identity"

    @classmethod
    def at(cls, where: PathLike | Location, content: str) -> Store:
        """Open a finished store."""
        location = Location.of(where)
        attrs = read_attrs(location)
        if not attrs and not location.exists():
            raise ConkerError(f"{location} does not exist. Check the path.")
        if attrs.get("content") != content:
            inside = location / f"{content}.zarr"
            hint = f" Did you mean {inside}?" * inside.exists()
            raise ConkerError(f"{location} is not a {content} store of conker-dask.{hint}")
        check_format(attrs, location)
        if "edition" not in attrs:
            raise ConkerError(
                f"{location} was saved with xarray, so it is unknown whether it is whole.\n"
                "Open it with xarray.open_zarr: convolve() and correlate() take that too."
            )
        return cls(location, attrs["edition"])

    @property
    def attrs(self) -> dict[str, Any]:
        return read_attrs(self.location)

    @property
    def origin(self) -> str:
        """A short name for what the store was made from."""
        return key_of(json.loads(self.attrs["identity"]))

    @property
    def scratch(self) -> Location:
        """A folder for work in progress, removed when the store is finished."""
        return self.location / ".scratch"

    @property
    def _zarr(self) -> Any:
        return self.location.zarr(read_only=False)

    def chunk(self, names: Iterable[str]) -> Shape | None:
        """The spatial chunk of these variables, if any of them is there already."""
        return next((self.array(name).chunks[-3:] for name in names if self.has(name)), None)

    def has(self, name: str) -> bool:
        return (self.location / name / "zarr.json").exists()

    def declare(self, layouts: Mapping[str, Layout], coords: Mapping[str, Any]) -> None:
        """Create the coordinates, and those variables that are not there yet."""
        from zarr.codecs import BloscCodec, Crc32cCodec

        write_attrs(self.location, self.attrs | {"complete": False})
        for name, (dims, values, attrs) in coords.items():
            self.put(name, values, dimension_names=dims, attributes=attrs)
        packed = [BloscCodec(**PACKING, shuffle="noshuffle"), Crc32cCodec()]
        for name, layout in layouts.items():
            if self.has(name):
                continue
            riders = [k for k, (d, *_) in coords.items() if k != d[0] and d[0] in layout.dims]
            self._create(
                name,
                shape=layout.shape,
                chunks=layout.chunk,
                dtype="float32",
                fill_value=np.nan,
                compressors=packed if layout.compress else [Crc32cCodec()],
                chunk_key_encoding={"name": "default", "separator": "."},
                dimension_names=layout.dims,
                attributes={"long_name": layout.long_name}
                | ({"coordinates": " ".join(riders)} if riders else {}),
            )

    def put(self, name: str, values: np.ndarray, **options: Any) -> None:
        """Write a small array whole."""
        from zarr.codecs import Crc32cCodec

        options |= {"compressors": [Crc32cCodec()], "config": {"write_empty_chunks": True}}
        self._create(name, data=values, **options)

    def _create(self, name: str, **options: Any) -> None:
        """Made in memory and copied, which spares Zarr's many questions to the storage."""
        import zarr

        files: dict[str, Any] = {}
        zarr.create_array(files, name=name, zarr_format=3, **options)
        del files["zarr.json"]
        (self.location / name).remove()
        for file in sorted(files):  # its chunks come before its zarr.json
            (self.location / file).write(files[file].to_bytes())

    def array(self, name: str, mode: Any = "r") -> Any:
        import zarr

        try:
            array = zarr.open_array(self._zarr, path=name, mode=mode, zarr_format=3)
        except ConkerError:
            raise
        except (*UNDECODABLE, TypeError, KeyError) as error:
            raise self._damaged(f"{name}/zarr.json") from error
        return array.with_config({"write_empty_chunks": True})

    def write(self, name: str, box: Box, values: np.ndarray) -> None:
        """Write `box`, which must consist of whole chunks."""
        self._check_edition()  # the task of an abandoned run must not write into its successor
        write_box(self.location, self.array(name, "r+"), box, values)

    def read(self, name: str, box: Box) -> np.ndarray:
        """The values on `box`, which may be read-only."""
        try:
            array = self.array(name)
            if (values := read_box(self.location, array, box)) is None:
                raise self._damaged(culprit(self.location, array, box))
        finally:
            self._check_edition()  # afterwards, so that a replacement during the read is seen too
        return values

    def _check_edition(self) -> None:
        if self.attrs.get("edition") != self.edition:
            raise ConkerError(
                f"{self.location} was replaced, moved or deleted after it was opened. "
                "Open it again."
            )

    def _damaged(self, file: str) -> ConkerError:
        problem = "damaged" if (self.location / file).exists() else "missing"
        return ConkerError(
            f"{self.location / file} is {problem}.\n"
            "Repeat the command that made the store: only what is lost is redone."
        )

    def written(self, name: str) -> set[Shape]:
        """The indices of the chunks that are there, less any that is visibly cut short."""
        array = self.array(name)
        sizes = {f"{name}/{file}": n for file, n in (self.location / name).sizes().items()}
        files = present(sizes, name, array.chunks, codecs_of(array))
        return {tuple(map(int, file.split(".")[1:])) for file in files}

    def is_whole(self) -> bool:
        """Whether the store was finished, and has lost no file since."""
        if not self.attrs.get("complete"):
            return False
        sizes = self.location.sizes()
        for name, about in self._contents().items():
            chunk = chunk_shape(about)
            codecs = [codec["name"] for codec in about["codecs"][1:]]
            count = math.prod(-(-n // c) for n, c in zip(about["shape"], chunk, strict=True))
            if f"{name}/zarr.json" not in sizes or len(present(sizes, name, chunk, codecs)) < count:
                return False
            if codecs == ["zstd"] and self._small(name) is None:  # version 0.1.0, without checksum
                return False
        return True

    def _contents(self) -> dict[str, dict[str, Any]]:
        """The metadata of the arrays that the store had when it was finished."""
        listed = read_group(self.location)["consolidated_metadata"]["metadata"]
        return {n: about for n, about in sorted(listed.items()) if about["node_type"] == "array"}

    def get(self, name: str) -> np.ndarray:
        """The values of an array from `put`."""
        if (values := self._small(name)) is None:
            raise self._damaged(name)
        return values

    def _small(self, name: str) -> np.ndarray | None:
        """None if they were lost, which Zarr reads as zeros."""
        array = self.array(name)
        with unless_undecodable():
            return array[:] if array.nchunks_initialized == array.nchunks else None
        return None

    def finish(self, attrs: Mapping[str, Any]) -> None:
        """Mark the store as complete, in one write, and only then drop the work in progress."""
        import zarr

        with warnings.catch_warnings(), self.location.reaching():
            # xarray wants consolidated metadata, which is an extension to Zarr format 3.
            warnings.filterwarnings("ignore", "Consolidated metadata|Object at .* not recognized")
            group = zarr.consolidate_metadata(self._zarr)
            group.update_attributes({**json.loads(to_json(attrs)), "complete": True})
        self.tidy()

    def tidy(self) -> None:
        """Remove the work in progress, and the drafts that killed writers left."""
        self.scratch.remove()
        for file in self.location.files():
            if file.endswith(PARTIAL):
                (self.location / file).remove()

    def dataset(self) -> xr.Dataset:
        """The store as a lazy dataset, whose tasks hold only its path and check what they read."""
        import dask.array as da
        import xarray as xr
        from dask.task_spec import Task

        attrs, origin = self.attrs, self.origin
        variables: dict[str, Any] = {}
        for name, about in self._contents().items():
            if "/" in name:
                continue
            dims, shape = tuple(about["dimension_names"]), tuple(about["shape"])
            labels = {
                key: value for key, value in about["attributes"].items() if key != "coordinates"
            }
            if dims[-3:] != AXES:
                variables[name] = (dims, self.get(name), labels)
                continue
            key = f"read-{name}-{origin}"
            chunks = chunks_of(shape, chunk_shape(about))
            graph = {
                (key, *index): Task((key, *index), self.read, name, box)
                for index, box in boxes_of(chunks)
            }
            variables[name] = (dims, da.Array(graph, key, chunks, dtype="float32"), labels)
        dataset = xr.Dataset(variables, attrs=without_bookkeeping(attrs))
        return dataset.set_coords([name for name in dataset.data_vars if dataset[name].ndim == 1])


def without_bookkeeping(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if key not in BOOKKEEPING}

"""Finding the map in a file or an object, by its content, and reading it on (X, Y, Z)."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from conker_dask.digests import digest
from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import Box, Shape, slices
from conker_dask.inputs.files import File, damaged, find_files
from conker_dask.inputs.maps import arrays
from conker_dask.inputs.maps.axes import Axis, from_coordinates, from_header, xyz_order
from conker_dask.runtime.location import Location

_BITPIX = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_NETCDF_MARKS = {"DIMENSION_LIST", "_FillValue", "missing_value", "scale_factor", "add_offset"}
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


@dataclass(frozen=True, eq=False)
class Image:
    """A map as it is stored, and how that lies in space."""

    array: arrays.Array
    dtype: np.dtype
    stored_shape: Shape
    stored_axes: Sequence[Axis] = (Axis(),) * 3
    default_order: Shape = (0, 1, 2)  # the stored axes that are X, Y and Z if no names tell
    label: str = ""
    paths: tuple[str, ...] = ()
    content: Any = None  # changes whenever the values do

    @property
    def order(self) -> Shape:
        return xyz_order(self.stored_axes) or self.default_order

    @property
    def shape(self) -> Shape:
        return tuple(self.stored_shape[axis] for axis in self.order)

    @property
    def axes(self) -> list[Axis]:
        return [self.stored_axes[axis] for axis in self.order]

    @property
    def is_placed(self) -> bool:
        return any(axis.first is not None for axis in self.stored_axes)

    def read(self, box: Box) -> np.ndarray:
        """New float64 values on `box`, with coordinates that rise along every axis."""
        stored = list(box)
        for side, n, axis, place in zip(box, self.shape, self.axes, self.order, strict=True):
            stored[place] = range(n - side.stop, n - side.start) if axis.falls else side
        values = self.array[slices(tuple(stored))].transpose(self.order)
        falling = tuple(number for number, axis in enumerate(self.axes) if axis.falls)
        return np.array(np.flip(values, falling), dtype=float, order="C")


Choices = dict[str, Callable[[], Image]]
"""The three-dimensional arrays of a source, by name."""


def is_map(source: Any) -> bool:
    """Whether `source` is, or holds, a three-dimensional array, as against a catalog."""
    if not isinstance(source, str | os.PathLike):
        return bool(_in_object(source))
    if _zarr_place(source):
        return True
    file, *others = find_files(source)
    return not others and bool(_chosen(_in_file(file), file.selector))


def open_image(source: Any) -> Image:
    """The one map in a file or object. "file.h5[name]" chooses among several."""
    facts: dict[str, Any]
    if not isinstance(source, str | os.PathLike):
        choices, selector = _in_object(source), ""
        facts = {"label": f"the {type(source).__name__}"}
        if hasattr(source, "shape"):
            facts["label"] += f" of shape {source.shape}"
    elif found := _zarr_place(source):
        place, selector = found
        choices = _in_zarr(place)
        facts = {"label": place.name + f"[{selector}]" * bool(selector), "paths": (place.url,)}
        facts["content"] = [place.url, selector, _folder_stamp(place)]
    else:
        file, *others = find_files(source)
        if others:
            raise ConkerError(f"{source} matches {len(others) + 1} files; a map is one file.")
        choices, selector = _in_file(file), file.selector
        facts = {"label": file.label, "paths": (file.path,)}
        facts["content"] = [file.path, selector, file.size, file.stamp]
    image = replace(_only(facts["label"], choices, selector), **facts)
    if image.dtype.kind not in "fiub" or not all(image.shape):
        raise ConkerError(
            f"{image.label} holds {image.dtype} on {image.shape} cells; a map needs real numbers."
        )
    if isinstance(image.array, arrays.Indexable) and image.content is None:
        image = replace(image, content=image.array.digest())
    return image


def _chosen(choices: Choices, selector: str) -> list[str]:
    """A FITS image is named by its number and its EXTNAME, and either selects it."""
    wanted = selector.strip("/")
    exact = [name for name in choices if wanted in ("", name)]
    return exact or [name for name in choices if wanted.lower() in name.lower().split(" ", 1)]


def _only(label: str, choices: Choices, selector: str) -> Image:
    names = _chosen(choices, selector)
    if len(names) == 1:
        return choices[names[0]]()
    if not choices:
        raise ConkerError(
            f"{label} holds no three-dimensional array.\nA map is a FITS image, or an npy, npz, "
            "HDF5, netCDF, Zarr or xarray array, with three axes."
        )
    problem = "several arrays could be the map" if names else "there is no such map"
    raise ConkerError(
        f"{label}: {problem}. There are: {', '.join(choices)}.\nChoose one, as in "
        f"'file[{next(iter(choices))}]', or in Python pass the array itself."
    )


def _in_object(source: Any) -> Choices:
    if hasattr(source, "data_vars"):
        return {
            str(name): partial(_labelled, array, attrs=source.attrs)
            for name, array in source.data_vars.items()
            if array.ndim == 3
        }
    if getattr(source, "ndim", 0) != 3:
        return {}
    if hasattr(source, "coords"):
        return {"": partial(_labelled, source)}
    names = getattr(getattr(source, "metadata", None), "dimension_names", None) or [""] * 3
    axes = _spaced([Axis(name or "") for name in names], getattr(source, "attrs", {}))
    return {
        "": lambda: Image(arrays.Indexable(source, "the map"), source.dtype, source.shape, axes)
    }


def _labelled(array: Any, reader: arrays.Array | None = None, *, attrs: Any = None) -> Image:
    axes = [
        from_coordinates(str(dim), array[dim].values, _unit(array[dim].attrs))
        if dim in array.coords
        else Axis(str(dim))
        for dim in array.dims
    ]
    reader = reader or arrays.Indexable(array.variable, f"the map {array.name or ''}".strip())
    return Image(reader, array.dtype, array.shape, _spaced(axes, {**(attrs or {}), **array.attrs}))


def _unit(attrs: Mapping[str, Any]) -> str:
    return str(attrs.get("units", attrs.get("unit", "")))


def _spaced(axes: list[Axis], attrs: Mapping[str, Any]) -> list[Axis]:
    """Where there are no coordinates, an attribute may give the cell size."""
    size = np.ravel(attrs.get("cell_size", []))
    if size.dtype.kind not in "fiu" or len(size) not in (1, 3) or not (size > 0).all():
        return axes
    steps = np.broadcast_to(size, 3).tolist()
    return [a if a.step else replace(a, step=s) for a, s in zip(axes, steps, strict=True)]


def _in_file(file: File) -> Choices:
    head = file.head(4096)
    if head.startswith(b"SIMPLE  ="):
        return _in_fits(file)
    if head.startswith(b"\x93NUMPY"):
        return _in_npy(file, "")
    if head.startswith(b"PK\x03\x04"):
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
        found = (_in_npy(replace(file, member=name), name[:-4]) for name in members)
        return {name: image for choices in found for name, image in choices.items()}
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        with arrays.open_netcdf(file, None) as dataset:
            return {name: partial(_netcdf, file, None, name) for name in _in_object(dataset)}
    if any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048)):
        return _in_hdf5(file)
    return {}


def _in_fits(file: File) -> Choices:
    from astropy.io import fits

    def image(number: int, header: Any, start: int | None, shape: Shape) -> Image:
        dtype = np.dtype(_BITPIX[header["BITPIX"]])
        array: arrays.Array = arrays.TiledFits(file, number)
        if start is not None:
            scaling = header.get("BSCALE", 1), header.get("BZERO", 0)
            blank = None if dtype.kind == "f" else header.get("BLANK")
            array = arrays.Raw(file, start, dtype, shape, *scaling, blank)
        return Image(array, dtype, shape, *from_header(header, file.label))

    choices: Choices = {}
    with file.open() as stream, fits.open(stream, memmap=False) as hdus:
        for number, hdu in enumerate(hdus):
            shape = hdu.shape if hdu.is_image else ()
            if len(shape) >= 3 and set(shape[:-3]) <= {1}:  # radio cubes have a lone Stokes plane
                start = None if isinstance(hdu, fits.CompImageHDU) else hdu.fileinfo()["datLoc"]
                name = f"{number} {hdu.name}".strip()
                choices[name] = partial(image, number, hdu.header.copy(), start, shape[-3:])
    return choices


def _in_npy(file: File, name: str) -> Choices:
    from conker_dask.inputs.formats.npy import NpyHeader

    header = NpyHeader(file)

    def image() -> Image:
        shape = header.shape[::-1] if header.fortran else header.shape
        raw = arrays.Raw(file, header.start, header.dtype, shape)
        return Image(arrays.Transposed(raw) if header.fortran else raw, header.dtype, header.shape)

    return {name: image} if len(header.shape) == 3 else {}


def _in_hdf5(file: File) -> Choices:
    import h5py

    from conker_dask.inputs.formats.hdf5 import opened

    choices: Choices = {}

    def note(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.ndim != 3:
            return
        if not _NETCDF_MARKS.isdisjoint(item.attrs):
            choices[name] = partial(_netcdf, file, *name.rpartition("/")[::2])
            return
        attrs = item.attrs if "cell_size" in item.attrs else item.file.attrs
        axes = _spaced([Axis(dimension.label) for dimension in item.dims], attrs)
        choices[name] = partial(Image, arrays.Hdf5(file, name), item.dtype, item.shape, axes)

    with opened(file) as root:
        root.visititems(note)
    return choices


def _netcdf(file: File, group: str | None, name: str) -> Image:
    with arrays.open_netcdf(file, group) as dataset:
        return _labelled(dataset[name], arrays.NetCdf(file, group, name), attrs=dataset.attrs)


def _zarr_place(source: str | os.PathLike[str]) -> tuple[Location, str] | None:
    text = os.fspath(source)
    chosen = re.fullmatch(r"(.+)\[([^\[\]]+)\]", text)
    for path, selector in [(text, ""), *([(chosen[1], chosen[2])] if chosen else [])]:
        place = Location.of(path)
        if any((place / mark).exists() for mark in _ZARR_MARKS):
            return place, selector
    return None


def _in_zarr(place: Location) -> Choices:
    import xarray as xr
    import zarr

    def image(path: str, array: Any) -> Image:
        named = getattr(array.metadata, "dimension_names", None)
        if not named and "_ARRAY_DIMENSIONS" not in array.attrs:
            return _in_object(array)[""]()
        group, _, name = path.rpartition("/")
        options: dict[str, Any] = {"chunks": None, "consolidated": False, "decode_times": False}
        dataset = xr.open_zarr(place.url, group=group or None, **options)
        return _labelled(dataset[name], attrs=dataset.attrs)

    try:
        root = zarr.open(place.url, mode="r")
        if isinstance(root, zarr.Array):
            return _in_object(root)
        members = sorted(root.members(max_depth=None), key=lambda member: member[0])
    except ValueError as error:
        raise damaged(place.name, str(error)) from error
    return {n: partial(image, n, a) for n, a in members if getattr(a, "ndim", 0) == 3}


def _folder_stamp(place: Location) -> str:
    import fsspec

    system, path = fsspec.core.url_to_fs(place.url)
    files = system.find(path, detail=True)
    marks = ("size", "mtime", "ETag", "etag", "created")
    return digest({name: [info.get(mark) for mark in marks] for name, info in files.items()})

"""HDF5, and netCDF-4 with it."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from posixpath import basename

import h5py

from conker_dask.errors import warn
from conker_dask.inputs.files import File
from conker_dask.inputs.formats.choices import Choice
from conker_dask.inputs.formats.named_arrays import choices_among
from conker_dask.inputs.formats.nd_array import FileArray, Handles, Reader, description

_CHUNK_CACHE = 16 << 20  # so that a compressed chunk is not inflated again for each block
_HEADER = ".__table_column_meta__"


@contextlib.contextmanager
def _opened(file: File) -> Iterator[h5py.File]:
    with file.open() as stream:
        if file.packed:  # meet any damage here: h5py garbles errors raised while it seeks the end
            stream.seek(0, io.SEEK_END)
        source = file.path if file.location.is_local and not file.packed else stream
        with h5py.File(source, "r", rdcc_nbytes=_CHUNK_CACHE, locking="best-effort") as root:
            yield root


@dataclass(frozen=True, eq=False)
class _Dataset(FileArray):
    path: str

    def reader(self, handles: Handles) -> Reader:
        return handles.once(_opened, self.file)[self.path].__getitem__


def contents(file: File, wanted: Sequence[str]) -> Iterator[Choice]:
    with _opened(file) as root:
        names: list[str] = []
        root.visit_links(names.append)
        items = ((f"/{name}", root.get(name)) for name in names if not name.endswith(_HEADER))
        arrays = {path: _array(file, path, item) for path, item in items if _has_values(item)}
    return choices_among(file, "HDF5", arrays, wanted)


def _has_values(item: object) -> bool:
    if not isinstance(item, h5py.Dataset) or not item.shape:
        return False
    return "dimension but not a netCDF variable" not in str(item.attrs.get("NAME"))


def _array(file: File, path: str, item: h5py.Dataset) -> _Dataset:
    array = _Dataset(file, path, **description(item))
    unsure = array.encoding.unpack and item.dtype.kind == "f" and "add_offset" not in array.attrs
    if unsure and "DIMENSION_LIST" not in item.attrs:
        warn(
            f"{file.label}: {path} is multiplied by its attribute scale_factor, as in netCDF.\n"
            "If that is the expansion factor of a simulation, rename the attribute."
        )
    if item.dtype.names and (lines := item.file.get(path + _HEADER)):
        return replace(array, attrs={"header": b"\n".join(lines[:]).decode()})
    if item.ndim != 3:
        return array
    scales = {basename(dim[0].name): dim[0] for dim in item.dims if len(dim)}
    return replace(
        array,
        attrs=description(item, item.file)["attrs"] | description(item, item.parent)["attrs"],
        dims=[basename(dim[0].name) if len(dim) else dim.label for dim in item.dims],
        coords={name: _array(file, s.name, s) for name, s in scales.items() if _has_values(s)},
    )

"""NumPy's npy and npz files."""

import math
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import replace

from numpy.lib import format as npy

from conker_dask.errors import ConkerError
from conker_dask.inputs.files import File, damaged
from conker_dask.inputs.formats.groups import choose_group
from conker_dask.inputs.formats.in_memory import is_by_column
from conker_dask.inputs.formats.records import Field, Records, RecordTable
from conker_dask.inputs.table import Column, numbered, vector_size


class NpyHeader:
    """The header of one stored array."""

    def __init__(self, file: File, start: int = 0) -> None:
        with file.open() as stream:
            stream.seek(start)
            try:
                old = npy.read_magic(stream) == (1, 0)
                header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                self.shape, self.fortran, self.dtype = header(stream, max_header_size=1 << 17)
            except ValueError as error:
                raise damaged(file.label, str(error)) from error
            self.file, self.start = file, stream.tell()

    def column(self) -> Field:
        """The whole array as one column."""
        size = vector_size(self.shape[1:])
        if not (size and self.fortran):
            records = Records(self.file, self.start, self.dtype.itemsize * (size or 1))
            return Field(records, 0, self.dtype, size)
        runs = tuple(self.runs(size, self.shape[0]))
        return Field(runs[0].records, 0, self.dtype, size, elements=runs)

    def runs(self, count: int, rows: int) -> Iterator[Field]:
        """Columns that lie one after the other."""
        width = self.dtype.itemsize
        for i in range(count):
            yield Field(Records(self.file, self.start + i * rows * width, width), 0, self.dtype)

    def table(self) -> tuple[int, dict[str, Field]]:
        """The array as a table: its rows and fields."""
        if self.dtype.names and len(self.shape) == 1:
            records = Records(self.file, self.start, self.dtype.itemsize)
            return self.shape[0], {
                name: Field(records, offset, dtype.base, vector_size(dtype.shape))
                for name, (dtype, offset, *_) in (self.dtype.fields or {}).items()
            }
        if self.dtype.names or len(self.shape) != 2:
            raise ConkerError(
                f"{self.file.label}: an array of shape {self.shape} is not a table.\nSave a "
                "structured array, or one with a row per object. Pass a gridded field as --map."
            )
        by_column = is_by_column(self.shape)
        rows, count = self.shape[::-1] if by_column else self.shape
        if by_column != self.fortran:
            fields = list(self.runs(count, rows))
        else:
            records = Records(self.file, self.start, count * self.dtype.itemsize)
            fields = [Field(records, i * self.dtype.itemsize, self.dtype) for i in range(count)]
        return rows, dict(zip(numbered(count), fields, strict=True))


def open_table(file: File) -> RecordTable | None:
    zipped = file.head(2) == b"PK"
    arrays = dict(_members(file)) if zipped else {"": NpyHeader(file)}
    if any(array.dtype.hasobject for array in arrays.values()):
        arrays = {name: array for name, array in arrays.items() if not array.dtype.hasobject}
        if not arrays:
            raise ConkerError(
                f"{file.label}: holds pickled Python objects, which are not safe to load.\n"
                "Save a structured array, or one array per column with numpy.savez."
            )
    if not any(math.prod(array.shape) for array in arrays.values()):
        return None
    shapes = {f"/{name}": (array.shape, array.dtype.names) for name, array in arrays.items()}
    chosen, whole = choose_group(file, shapes) if zipped else (["/"], True)
    if whole:
        rows, fields = arrays[chosen[0][1:]].table()
    else:
        rows = arrays[chosen[0][1:]].shape[0]
        fields = {name[1:]: arrays[name[1:]].column() for name in chosen}
    return RecordTable(
        label=file.label,
        format="npz" if zipped else "npy",
        columns=tuple(Column(name, size=field.size) for name, field in fields.items()),
        rows=rows,
        unnamed=list(fields) == numbered(len(fields)),
        fields=fields,
    ).checked()


def _members(file: File) -> Iterator[tuple[str, NpyHeader]]:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if archive.infolist() and not members:
            raise ConkerError(
                f"{file.label}: this is a zip archive or a spreadsheet, not a catalog.\n"
                "Unzip it, or save it as CSV."
            )
        for member in members:
            if member.compress_type != zipfile.ZIP_STORED:
                array = NpyHeader(replace(file, member=member.filename))
            else:  # read in place, past the local header and its two names
                stream.seek(member.header_offset + 26)
                names = sum(struct.unpack("<HH", stream.read(4)))
                array = NpyHeader(file, member.header_offset + 30 + names)
            yield member.filename.removesuffix(".npy"), array

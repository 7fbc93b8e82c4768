"""Zip archives: NumPy's npz, or files of any other format."""

import struct
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from posixpath import basename
from typing import IO, Any

from conker_dask.errors import ConkerError
from conker_dask.inputs.files import File
from conker_dask.inputs.formats import sources
from conker_dask.inputs.formats.choices import Choice, choose
from conker_dask.inputs.formats.named_arrays import choices_among
from conker_dask.inputs.formats.npy import arrays_at


def contents(file: File, wanted: Sequence[str]) -> Iterable[Choice]:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = {m.filename: m for m in archive.infolist() if not m.is_dir()}
        # macOS adds a hidden twin of each file.
        names = [name for name in members if not basename(name).startswith(".")]
        npz = {f"/{n[:-4]}": _place(file, stream, members[n]) for n in names if n.endswith(".npy")}
    bases = set(map(basename, members))
    if file.member or {"[Content_Types].xml", "mimetype", "zarr.json", ".zgroup"} & bases:
        raise ConkerError(
            f"{file.label}: this is a spreadsheet, a zipped Zarr store or a zip within a zip.\n"
            "Save a spreadsheet as CSV; unzip the others."
        )
    if npz or not names:
        return choices_among(file, "npz", arrays_at(file, npz), wanted)
    if len(names) == 1:
        return sources.contents(replace(file, member=names[0]), wanted)
    return [Choice("table", partial(_member, file, name), (name,)) for name in names]


def _member(file: File, name: str) -> Any:
    return choose("table", sources.contents(replace(file, member=name, selector="")), name, "")


def _place(file: File, stream: IO[bytes], member: zipfile.ZipInfo) -> tuple[File, int]:
    if member.compress_type != zipfile.ZIP_STORED:
        return replace(file, member=member.filename), 0
    stream.seek(member.header_offset + 26)  # read in place, past the local header and its names
    return file, member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))

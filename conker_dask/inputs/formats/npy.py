"""NumPy's npy files."""

from collections.abc import Iterator, Mapping, Sequence

from numpy.lib import format as npy

from conker_dask.errors import ConkerError
from conker_dask.inputs.files import File, damaged
from conker_dask.inputs.formats.choices import Choice
from conker_dask.inputs.formats.named_arrays import choices_among
from conker_dask.inputs.formats.nd_array import Raw


def contents(file: File, wanted: Sequence[str]) -> Iterator[Choice]:
    return choices_among(file, "npy", arrays_at(file, {"": (file, 0)}), wanted)


def arrays_at(source: File, places: Mapping[str, tuple[File, int]]) -> dict[str, Raw]:
    """The arrays whose headers start at these bytes, less those that are pickled."""
    arrays = {}
    for name, (file, start) in places.items():
        with file.open() as stream:
            stream.seek(start)
            try:
                old = npy.read_magic(stream) == (1, 0)
                header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shape, fortran, dtype = header(stream, max_header_size=1 << 17)
            except ValueError as error:
                raise damaged(file.label, str(error)) from error
            if not dtype.hasobject:
                arrays[name] = Raw(file, stream.tell(), fortran, shape=shape, dtype=dtype)
    if places and not arrays:
        raise ConkerError(
            f"{source.label}: holds pickled Python objects, which are not safe to load.\n"
            "Save a structured array, or one array per column with numpy.savez."
        )
    return arrays

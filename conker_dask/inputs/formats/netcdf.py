"""Classic netCDF, through xarray."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.inputs.files import File, damaged, unpacked
from conker_dask.inputs.formats.choices import Choice
from conker_dask.inputs.formats.named_arrays import choices_among
from conker_dask.inputs.formats.nd_array import FileArray, Handles, Reader, description
from conker_dask.inputs.formats.whole_files import read_whole

_MOST_REMOTE_MB = 1000


@contextlib.contextmanager
def _opened(file: File) -> Iterator[Any]:
    import xarray as xr

    file = unpacked(file, None)
    source: Any = file.path  # given a path, the file is mapped and not read whole
    if not file.location.is_local:
        advice = "Download it, or convert it with 'nccopy -k nc4'."
        source = io.BytesIO(read_whole(file, "remote classic netCDF", _MOST_REMOTE_MB, advice))
    as_stored: Any = dict.fromkeys(["mask_and_scale", "decode_times", "decode_timedelta"], False)
    try:
        dataset = xr.open_dataset(source, engine="scipy", cache=False, **as_stored)
    except (ValueError, TypeError, IndexError) as error:
        raise damaged(file.label, str(error)) from error
    with dataset:
        yield dataset


@dataclass(frozen=True, eq=False)
class _Variable(FileArray):
    name: str

    def reader(self, handles: Handles) -> Reader:
        variable = handles.once(_opened, self.file).variables[self.name]
        return lambda key: variable[key].to_numpy()


def contents(file: File, wanted: Sequence[str]) -> Iterator[Choice]:
    if file.head(4) == b"CDF\x05":
        raise ConkerError(f"{file.label}: CDF-5 cannot be read. Convert it with 'nccopy -k nc4'.")
    with _opened(file) as dataset:
        items = dataset.variables.items()
        found = {n: _Variable(file, n, **description(item, dataset)) for n, item in items}
    arrays = {
        f"/{name}": replace(array, coords={dim: found[dim] for dim in array.dims if dim in found})
        for name, array in found.items()
    }
    return choices_among(file, "netCDF", arrays, wanted)

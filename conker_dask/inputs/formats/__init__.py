"""One reader per format. A file's first bytes decide which."""

import importlib

from conker_dask.errors import ConkerError
from conker_dask.inputs.files import File
from conker_dask.inputs.table import Table

_MAGIC = {
    b"SIMPLE  =": "fits",
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npy",
    b"PK\x05\x06": "npy",
}
_HDF5 = b"\x89HDF\r\n\x1a\n"


def open_table(file: File) -> Table | None:
    """The table in `file`, from its header alone; None if the file is blank."""
    head = file.head(4096)
    name = next((name for magic, name in _MAGIC.items() if head.startswith(magic)), "text")
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        name = "hdf5"
    if file.selector and name in ("text", "parquet"):
        raise ConkerError(f"{file.label}: this file holds one table. Leave out [{file.selector}].")
    return importlib.import_module(f"{__name__}.{name}").open_table(file)

"""The tables and maps among the named arrays of an HDF5, netCDF, Zarr or npz file."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from posixpath import basename, dirname, split

from conker_dask.inputs.catalogs.names import is_known, plays
from conker_dask.inputs.files import File
from conker_dask.inputs.formats.astropy_header import described
from conker_dask.inputs.formats.choices import Choice, fitness
from conker_dask.inputs.formats.nd_array import ArrayTable, FileArray, Place, is_by_column
from conker_dask.inputs.table import Column, numbered, unequal_lengths, vector_size


def choices_among(
    file: File, form: str, arrays: Mapping[str, FileArray], wanted: Sequence[str]
) -> Iterator[Choice]:
    """`arrays` are by absolute path; the one array of a file that has no names is at ""."""
    if not any(math.prod(array.shape) for array in arrays.values()):
        yield Choice("table", lambda: None)
        return
    wanted = [re.sub(r"\[\d+\]$", "", name.strip()) for name in wanted]
    groups: dict[str, dict[str, FileArray]] = defaultdict(dict)
    # The coordinates x, y and z of a map are no catalog.
    axis_names = {(dirname(p), d) for p, a in arrays.items() if len(a.shape) == 3 for d in a.coords}
    for path, array in arrays.items():
        names, fields, axes = (path,) * bool(path), array.dtype.names, len(array.shape)
        if axes == 3:
            yield Choice("map", partial(arrays.__getitem__, path), names)
        elif axes == 1 if fields else axes == 2 and not plays(basename(path), "position"):
            table = partial(_whole, file, f"{form} ({path})" if path else form, array)
            yield Choice("table", table, names, _fitness(fields or (), wanted, whole=True))
        if path and not fields and axes in (1, 2) and split(path) not in axis_names:
            groups[dirname(path)][basename(path)] = array
    for path, members in groups.items():
        # A column also answers to its path, if it was asked for by that.
        by_path = {name: arrays.get(f"/{name.strip('/')}") for name in wanted if "/" in name}
        members |= {name: a for name, a in by_path.items() if a and a in members.values()}
        table = partial(_group, file, f"{form} ({path})", members, wanted)
        yield Choice("table", table, (path,), _fitness(list(members), wanted, whole=False))


def _fitness(names: Sequence[str], wanted: Sequence[str], *, whole: bool) -> tuple[int, ...]:
    vector = not whole and any(plays(name, "position") for name in names)
    return *fitness(names, wanted, 2 * vector), whole or len(names) >= 3


def _whole(file: File, form: str, array: FileArray) -> ArrayTable:
    """A table that is one array: of records, or of two dimensions."""
    fields = array.dtype.names
    by_column = not fields and is_by_column(array.shape)
    if fields:
        cells = {name: array.dtype[name] for name in fields}
        plain = [Column(n, "", vector_size(c.shape), _is_ragged(c)) for n, c in cells.items()]
        columns = described(file.label, plain, array.attrs.get("header", ""), {})
    else:
        columns = tuple(map(Column, numbered(array.shape[not by_column])))
    return ArrayTable(
        label=file.label,
        format=form,
        columns=columns,
        rows=array.shape[by_column],
        unnamed=not fields,
        places={c.name: Place(array, c.name if fields else i) for i, c in enumerate(columns)},
        by_column=by_column,
    )


def _group(file: File, form: str, arrays: dict[str, FileArray], asked: list[str]) -> ArrayTable:
    """A table with an array per column, beside which may lie a box size or a table of n(z)."""
    lengths = {name: array.shape[0] for name, array in arrays.items()}
    known = {name: rows for name, rows in lengths.items() if name in asked or is_known(name)}
    if len({rows for rows in known.values() if rows != 1}) > 1:
        raise unequal_lengths(file.label, known)
    rows = max(known.values()) if known else Counter(lengths.values()).most_common(1)[0][0]
    arrays = {name: array for name, array in arrays.items() if lengths[name] == rows}
    columns = tuple(
        Column(name, str(a.attrs.get("units", "")), vector_size(a.shape[1:]), _is_ragged(a.dtype))
        for name, a in arrays.items()
    )
    places = {name: Place(array) for name, array in arrays.items()}
    return ArrayTable(label=file.label, format=form, columns=columns, rows=rows, places=places)


def _is_ragged(dtype: object) -> bool:
    """h5py marks cells of varying length in the type, those of text among them."""
    return (getattr(dtype, "metadata", None) or {}).get("vlen", str) not in (str, bytes)

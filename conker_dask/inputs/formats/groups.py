"""Finding the catalog among the named arrays of an HDF5 or npz file."""

import posixpath
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.names import is_known, plays
from conker_dask.inputs.files import File

# By absolute path: an array's shape, and its field names if it is compound.
Shapes = Mapping[str, tuple[tuple[int, ...], Sequence[str] | None]]


def choose_group(file: File, shapes: Shapes) -> tuple[list[str], bool]:
    """The paths of the catalog's arrays, and whether that is one array holding all columns."""
    # By path and wholeness: the arrays, and the names of the columns.
    tables: dict[tuple[str, bool], tuple[list[str], Sequence[str]]] = {}
    for path, (shape, fields) in shapes.items():
        if fields and len(shape) == 1:
            tables[path, True] = [path], fields
        elif not fields and len(shape) == 2 and not plays(posixpath.basename(path), "position"):
            tables[path, True] = [path], []
        if not fields and len(shape) in (1, 2):
            paths, names = tables.get((posixpath.dirname(path), False), ([], []))
            entry = [*paths, path], [*names, posixpath.basename(path)]
            tables[posixpath.dirname(path), False] = entry

    def score(key: tuple[str, bool]) -> tuple[int, int]:
        names = tables[key][1]
        vector = any(plays(name, "position") for name in names) and not key[1]
        known = sum(map(is_known, names)) + 2 * vector
        return min(known, 3), key[1] or len(names) >= 3

    keys = [key for key in tables if not file.selector or key[0] == f"/{file.selector.strip('/')}"]
    best = [key for key in keys if score(key) == max(map(score, keys))]
    if len(best) != 1:
        problem = "several tables could be the catalog" if best else "found no such table"
        choices = [path for path, _ in best or tables]
        if not choices:
            raise ConkerError(f"{file.label}: holds no table. Pass a gridded field as --map.")
        raise ConkerError(
            f"{file.label}: {problem}. There are: {', '.join(choices)}.\n"
            f"Choose one, as in '{replace(file, selector='').label}[{choices[0]}]'."
        )
    paths, whole = tables[best[0]][0], best[0][1]
    return paths if whole else _of_one_length(file, paths, shapes), whole


def _of_one_length(file: File, paths: list[str], shapes: Shapes) -> list[str]:
    """The arrays that are columns, as against a box size or a table of n(z) beside them."""
    lengths = {path: shapes[path][0][0] for path in paths}
    known = {path: rows for path, rows in lengths.items() if is_known(posixpath.basename(path))}
    if len({rows for rows in known.values() if rows != 1}) > 1:
        listing = ", ".join(f"{path[1:]} has {rows:,}" for path, rows in known.items())
        raise ConkerError(f"{file.label}: the columns differ in length ({listing}).")
    rows = max(known.values()) if known else Counter(lengths.values()).most_common(1)[0][0]
    return [path for path in paths if lengths[path] == rows]

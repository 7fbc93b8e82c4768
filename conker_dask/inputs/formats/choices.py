"""Which of the tables or maps in a source is meant, with or without a selector: "file[x]"."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.names import is_known

Kind = Literal["table", "map"]


@dataclass(frozen=True)
class Choice:
    kind: Kind
    open: Callable[[], Any]  # gives a `Table` (None if blank), or a 3-d `Array`
    names: tuple[str, ...] = ()  # any of them selects it; none if the format holds only one
    fitness: tuple[int, ...] = ()  # how much it looks like a catalog


def fitness(names: Collection[str], wanted: Sequence[str], more: int = 0) -> tuple[int, int]:
    """How many of a table's columns were asked for, and how many, up to three, are well known."""
    asked = {name.lower() for name in names} & {name.lower() for name in wanted}
    return len(asked), min(sum(map(is_known, names)) + more, 3)


def selected(kind: Kind, choices: Sequence[Choice], selector: str) -> list[Choice]:
    """Those that `selector` names: as it is spelled, or else in any case."""
    found, wanted = [choice for choice in choices if choice.kind == kind], selector.strip("/")
    if not selector:
        return found
    exact = [c for c in found if wanted in (name.strip("/") for name in c.names)]
    return exact or [c for c in found if wanted.lower() in (n.strip("/").lower() for n in c.names)]


def choose(kind: Kind, choices: Sequence[Choice], label: str, selector: str) -> Any:
    """The one table or map that is selected or fits best, opened."""
    named, offered = selected(kind, choices, selector), selected(kind, choices, "")
    most = max((choice.fitness for choice in named), default=())
    best = [choice for choice in named if choice.fitness == most]
    if len(best) == 1:
        return best[0].open()
    if not offered and kind == "map":
        raise ConkerError(
            f"{label} holds no three-dimensional array.\nA map is a FITS image, or an npy, npz, "
            "HDF5, netCDF, Zarr or xarray array, with three axes."
        )
    if not offered:
        advice = "Pass its three-dimensional array as --map." if choices else "Check the file."
        raise ConkerError(f"{label} holds no table, or is truncated before it.\n{advice}")
    if not offered[0].names:
        raise ConkerError(f"{label}: this file holds one {kind}. Leave out [{selector}].")
    rivals = {"table": "tables could be the catalog", "map": "arrays could be the map"}[kind]
    problem = f"several {rivals}" if best else f"there is no such {kind}"
    listed = best or offered
    raise ConkerError(
        f"{label}: {problem}. There are: "
        f"{', '.join(' '.join(choice.names).strip() for choice in listed)}.\nChoose one, as in "
        f"'{label.removesuffix(f'[{selector}]')}[{listed[0].names[0]}]'."
    )

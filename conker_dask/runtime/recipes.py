"""How a lazy variable was made, carried in its dataset's `encoding` for as long as it is true."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


def attach_recipes(dataset: xr.Dataset, recipes: Mapping[str, Any]) -> xr.Dataset:
    """Note, by the name of each variable, how the array that it now holds was made."""
    arrays = {name: dataset.variables[name].data for name in recipes}
    dataset.encoding["recipes"] = {n: (a, a.name, recipes[n]) for n, a in arrays.items()}
    return dataset


def recipe_of(dataset: xr.Dataset, name: str) -> Any:
    """None if the variable was changed in any way since, and must be taken as it stands."""
    array, label, recipe = dataset.encoding.get("recipes", {}).get(name, (None, None, None))
    variable = dataset.variables[name]
    # Assigning to part of a Dask array keeps the object, and renames it.
    return recipe if variable.chunks and variable.data is array and array.name == label else None

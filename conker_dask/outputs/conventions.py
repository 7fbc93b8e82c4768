"""The length unit and cosmology of a result, as every table and figure states them."""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

NUMBER = r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?"
ASTROPY_NAMES = {"H0": "h0", "Om0": "omega_m"}


def length_unit(labelled: xr.Dataset | xr.DataArray) -> str:
    """That of a result, a cube, fields, or any array of theirs."""
    units = (labelled[n].attrs.get("units") for n in ("s1", "radius", "X") if n in labelled.coords)
    return str(next(filter(None, units), labelled.attrs.get("length_unit", "Mpc/h")))


def cosmology_in(attrs: Mapping[Any, Any]) -> tuple[str, dict[str, float]]:
    """The class of an astropy cosmology ("" for ours) and its parameters. A map has neither."""
    text = re.sub(r"""name=(['"]).*?\1,""", "", attrs.get("cosmology", ""))
    parameters = {}
    for name, value in re.findall(rf"(\w+)=(?:<Quantity |np\.\w+\()?({NUMBER}|\[.*?\])", text):
        numbers = re.findall(NUMBER, value)  # several for the neutrinos' masses
        for n, number in enumerate(numbers, 1):
            parameters[ASTROPY_NAMES.get(name, name) + f"_{n}" * (len(numbers) > 1)] = float(number)
    return model[1] if (model := re.match(r"(\w+)\(", text)) else "", parameters


def stated_columns(result: xr.Dataset) -> dict[str, float]:
    """Constants that end each row of a table. Words go in names: `np.loadtxt` reads no text."""
    model, parameters = cosmology_in(result.attrs)
    words = [f"lengths_in_{length_unit(result)}", *[f"cosmology_{model}"] * bool(model)]
    return {re.sub(r"\W", "_", word.replace("/", "_per_")): 1.0 for word in words} | parameters


def caption(labelled: xr.Dataset | xr.DataArray) -> str:
    """Such as "Lengths in Mpc/h; omega_m = 0.307, omega_k = 0, h0 = 100"."""
    model, parameters = cosmology_in(labelled.attrs)
    values = ", ".join(f"{name} = {value:g}" for name, value in parameters.items())
    return "; ".join(filter(None, [f"Lengths in {length_unit(labelled)}", model, values]))

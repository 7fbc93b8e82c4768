"""What pictures show of a result. The report and the plots both draw these arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from conker_dask.errors import ConkerError
from conker_dask.outputs.trios import RADII, bins_of, read_bins
from conker_dask.summation.labels import unique_entries
from conker_dask.summation.statistics import estimates_in
from conker_dask.summation.statistics.interface import Quantity

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""Okabe and Ito's palette, which survives every common kind of colour blindness."""
ELL = "\N{SCRIPT SMALL L}"
Triple = tuple[int, int, int]
PARTS = {"connected": "_connected", "disconnected": "_disconnected", "full": "", "odd": ""}


@dataclass(frozen=True)
class Measured:
    """A statistic times a power of separation. For mocks: their mean and standard deviation."""

    s: np.ndarray
    value: np.ndarray
    spread: np.ndarray | None


def separations(result: xr.Dataset) -> np.ndarray:
    """Where a shell's pairs lie on average, which is not quite the centre of its bin."""
    return result["s_mean" if "s_mean" in result.coords else "s1"].values


def orders_in(result: xr.Dataset) -> list[int]:
    return sorted({found.order for found in estimates_in(result).values() if not found.apart})


def ells_in(result: xr.Dataset, order: int) -> list[int]:
    if f"xi{order}_poles" not in result:
        return []
    return [int(ell) for ell in result["ell"].values if order > 2 or ell % 2 == 0]


def error_source(result: xr.Dataset) -> str | None:
    """What the spread comes from, such as "40 jackknife regions"."""
    if "mock" in result.dims:
        return f"{result.sizes['mock']:,} mocks" if result.sizes["mock"] > 1 else None
    if "region" in result.dims:
        return f"{result.sizes['region']:,} jackknife regions"
    return result.attrs.get("errors_from", "").partition(" of ")[0] or None


def spread_title(result: xr.Dataset) -> str:
    by_regions = "region" in result.dims and "mock" not in result.dims
    return "Jackknife error" if by_regions else "Scatter of the mocks"


def diagonal(result: xr.Dataset, order: int, *, ell: int | None = None, power: int = 2) -> Measured:
    """s^power xi_n(s, ..., s), from whichever variable holds it."""
    kind = "_poles" if ell is not None else "_diag" if f"xi{order}_diag" in result else ""
    return _curve(result, f"xi{order}{kind}", ell, power)


def _curve(result: xr.Dataset, name: str, ell: int | None, power: int, **row: int) -> Measured:
    s, (entries, value, spread) = separations(result), _entries(result, name, ell, **row)
    equal = entries[:, 0] == entries[:, -1]
    scale = s**power
    return Measured(s, value[equal] * scale, None if spread is None else spread[equal] * scale)


def wedges(result: xr.Dataset, *, power: int = 2) -> dict[str, Measured]:
    """s^power xi_2 in each wedge, by its range of |mu|."""
    _quantity(result, "xi2_wedges")
    ends = zip(*(result[name].values for name in ("mu_low", "mu_high")), strict=True)
    return {
        f"{low:.2g} < |μ| < {high:.2g}": _curve(result, "xi2_wedges", None, power, wedge=n)
        for n, (low, high) in enumerate(ends)
    }


def plane(result: xr.Dataset, pixels: int, *, power: int = 2) -> tuple[float, np.ndarray]:
    """The last edge, and the wedges on (parallel, transverse) separation out to it, either way."""
    values = np.array([found.value for found in wedges(result, power=power).values()])
    reach = float(result["s_high"].max())
    along = reach * ((2 * np.arange(pixels) + 1) / pixels - 1)
    s = np.hypot(along[:, None], along)

    def bins(name: str, at: np.ndarray) -> np.ndarray:
        low, high = (result[f"{name}_{end}"].values for end in ("low", "high"))
        index = np.searchsorted(low, at, "right") - 1
        return np.where(at <= high[index], index, -1)

    padded = np.pad(values, (0, 1), constant_values=np.nan)
    return reach, padded[bins("mu", np.abs(along[:, None]) / s), bins("s", s)]


def splits(result: xr.Dataset, *, auto: bool, ell: int = 0, power: int = 2) -> dict[str, Measured]:
    """s^power times each quantile's correlation with the galaxies, or with itself."""
    name = "xi2_split" + "_auto" * auto
    _quantity(result, name)
    return {
        f"quantile {quantile}": _curve(
            result, name + "_poles" * bool(ell), ell or None, power, quantile=n
        )
        for n, quantile in enumerate(result["quantile"].values)
    }


def split_panels(result: xr.Dataset) -> dict[str, dict[str, Any]]:
    """By title, the arguments of `splits` for all that was measured."""
    return {
        title + f", {ELL} = {ell}" * bool(ell): {"auto": auto, "ell": ell}
        for ell in sorted({0, *ells_in(result, 2)})
        for auto, title in ((False, "With the galaxies"), (True, "With itself"))
    }


def square(result: xr.Dataset, *, ell: int | None = None) -> Measured:
    """s1 s2 xi_3(s1, s2), or one of its multipoles."""
    entries, value, spread = _entries(result, "xi3" if ell is None else "xi3_poles", ell)
    s, (rows, columns) = separations(result), entries.T

    def filled(entries: np.ndarray) -> np.ndarray:
        matrix = np.empty((len(s), len(s)))
        matrix[rows, columns] = matrix[columns, rows] = entries
        return matrix * np.outer(s, s)

    return Measured(s, filled(value), None if spread is None else filled(spread))


def _quantity(result: xr.Dataset, name: str) -> Quantity:
    if name not in (estimates := estimates_in(result)):
        flags = [f"--{word}" for word in ("wedges", "split") if word in name]
        flag = " and ".join(flags + ["--ells"] * ("poles" in name)) or "--order or --diagonal"
        raise ConkerError(
            f"The result has no {name}, only {', '.join(estimates)}. Measure it with {flag}."
        )
    return estimates[name]


def _entries(
    result: xr.Dataset, name: str, ell: int | None, **row: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The shell indices of each unique entry, its value, and its spread."""
    quantity, shells = _quantity(result, name), result.sizes["s1"]
    if ell is not None and ell not in (ells := ells_in(result, quantity.order)):
        raise ConkerError(f"{name} has no multipole {ell}, only {', '.join(map(str, ells))}.")

    def read(name: str) -> np.ndarray:
        variable = result.variables[name].isel(
            row
        )  # without its coordinates, which are slow to index
        if ell is not None:
            variable = variable.isel(ell=result.indexes["ell"].get_loc(ell))
        return unique_entries(xr.DataArray(variable), quantity, shells)

    entries, values = quantity.entries(shells), read(name)
    if "mock" in result.variables[name].dims:
        with np.errstate(over="ignore", invalid="ignore"):
            spread = values.std(axis=0, ddof=1) if len(values) > 1 else None
            return entries, values.mean(axis=0), spread
    return entries, values, read(f"{name}_error") if f"{name}_error" in result else None


def _four_point(part: str) -> str:
    if part not in PARTS:
        raise ConkerError(f"part is {part!r}; choose from {', '.join(PARTS)}.")
    return f"xi4_poles{PARTS[part]}"


def lowest_triples(result: xr.Dataset, part: str, count: int = 4) -> list[Triple]:
    """Those of least l1 + l2 + l3: the odd ones for that part, and otherwise the even."""
    every = bins_of(result, _four_point(part)).index.droplevel(RADII).unique()
    return sorted((triple for triple in every if sum(triple) % 2 == (part == "odd")), key=sum)[
        :count
    ]


def trios(result: xr.Dataset, part: str, triple: Triple) -> Measured:
    """s1 s2 s3 times a multipole of the 4pcf. The radii are the bins' centres, on (trio, 3)."""

    def read(name: str) -> tuple[np.ndarray, np.ndarray]:
        bins = bins_of(result, name)
        wanted = tuple(np.ravel(triple))
        if not (kept := np.array([key[:3] == wanted for key in bins.index])).any():
            raise ConkerError(
                f"{name} has no triple {triple}. Give (l1, l2, l3) that form a triangle, with none "
                f"above {result.attrs['ells4']}."
            )
        radii = bins[kept].index.to_frame()[RADII].to_numpy()
        return radii, read_bins(result[name], bins[kept]) * radii.prod(axis=1)

    radii, values = read(name := _four_point(part))
    if len(values) > 1:
        return Measured(radii, values.mean(axis=0), values.std(axis=0, ddof=1))
    error = f"{name}_error"
    return Measured(radii, values[0], read(error)[1][0] if error in result else None)


def correlation(covariance: np.ndarray) -> np.ndarray:
    """The covariance over the product of the standard deviations; NaN where one is zero."""
    sigma = np.sqrt(np.diag(covariance))
    with np.errstate(divide="ignore", invalid="ignore"):
        return covariance / sigma / sigma[:, None]


def colour_limit(values: np.ndarray, *, percentile: float = 100) -> float:
    """The end of a colour scale that is centred on zero."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.percentile(sizes, percentile)) if sizes.size else 1.0


def square_limit(*squares: np.ndarray) -> float:
    """Self-pairs and the smallest triangles would wash out all else, so they may saturate."""
    apart = [matrix[np.triu_indices(len(matrix), min(1, len(matrix) - 1))] for matrix in squares]
    return max(colour_limit(values, percentile=95) for values in apart)

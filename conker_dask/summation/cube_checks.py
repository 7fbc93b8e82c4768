"""Whether a cube, which its user may have cut or changed, can answer the question."""

from __future__ import annotations

import xarray as xr

from conker_dask.errors import ConkerError, warn
from conker_dask.geometry.grid import AXES
from conker_dask.mapping.fields import power_name
from conker_dask.summation.statistics import Request

ARITHMETIC = {"add", "sub", "mul", "truediv", "pow", "neg"}


def with_radius_axis(cube: xr.Dataset) -> xr.Dataset:
    """Undo the squeeze of `.sel(radius=value)`."""
    if missing := [name for name in ("W", "B", "W0", "B0", "radius") if name not in cube.variables]:
        raise ConkerError(f"Expected a cube from convolve(); this dataset has no {missing[0]}.")
    for name in ("W0", "B0"):
        if set(cube[name].dims) != set(AXES):
            raise ConkerError(
                f"{name} is on {cube[name].dims}, and must be on (X, Y, Z).\nChoose radii with "
                ".sel(radius=...), and apply anything else that depends on radius to W and B only."
            )
    if "radius" in cube.dims:
        if not cube.sizes["radius"]:
            raise ConkerError("The cube has no radius left. Its radii are bin centres.")
        return cube
    rows = {
        name: v.expand_dims("radius") for name, v in cube.items() if not str(name).endswith("0")
    }
    riders = {
        n: ("radius", [c.values.item()], c.attrs) for n, c in cube.coords.items() if not c.ndim
    }
    ordered = {name: v.transpose(..., "radius", *AXES).variable for name, v in rows.items()}
    return cube.drop_vars(list(riders)).assign(ordered).assign_coords(riders)


def check_variables(cube: xr.Dataset, request: Request) -> None:
    if power_name("W", request.powers) not in cube:
        raise ConkerError(
            f"Removing self-pairs at order {request.highest} needs the weights' powers up to "
            f'{request.powers}.\nCall paint(..., self_pairs="remove", order={request.highest}), '
            "and correlate the cube that convolve() then returns."
        )
    if request.powers > 1:
        check_disjoint(cube.attrs.get("kernel", "shell"))
    largest = max(request.ells, default=0)
    if largest and ("W_lm" not in cube or int(cube["l"].max()) < largest):
        raise ConkerError(
            f"Multipoles up to l = {largest} need harmonics that this cube lacks.\n"
            f"Correlate the cube that convolve(..., ells={request.ells}) returns."
        )


def check_disjoint(kernel: object) -> None:
    if kernel != "shell":
        raise ConkerError(
            "Self-pairs can be removed only with the default kernel: other kernels' shells "
            "overlap, so one neighbour can lie in two of them."
        )


def warn_of_uneven_changes(cube: xr.Dataset, request: Request) -> None:
    """Powers and harmonics are variables of their own, which a change to N, R, W or B misses."""
    for side in "WB":
        steps = _steps(cube[side])
        others = [power_name(side, power) for power in range(2, request.powers + 1)]
        rescaled = bool(others and steps & ARITHMETIC)
        others += [f"{side}_lm"] * (len(request.ells) > 1)
        if rescaled or any(_steps(cube[name]) != steps for name in others):
            warn(
                f"{side}, or the field behind it, was changed, and {', '.join(others)} may no "
                "longer match it.\nCut or mask the whole dataset, as in .where(mask, 0); to "
                "reweight, paint again with other weights."
            )
            return


def _steps(variable: xr.DataArray) -> set[str]:
    """The kinds of operation in a lazy variable's graph."""
    layers = variable.data.dask.layers if variable.chunks else ()
    return {name.partition("-")[0] for name in layers} - {"rechunk", "transpose"}

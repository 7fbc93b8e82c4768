"""Whether a cube, which its user may have cut or changed, can answer the question."""

from __future__ import annotations

import numpy as np
import xarray as xr

from conker_dask.convolution.kernel_set import Needs
from conker_dask.errors import ConkerError
from conker_dask.geometry.grid import AXES
from conker_dask.geometry.harmonics import Wedge
from conker_dask.summation.statistics.interface import Request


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
    rows = {name: v.expand_dims("radius") for name, v in cube.items() if str(name)[1:2] != "0"}
    riders = {
        n: ("radius", [c.values.item()], c.attrs) for n, c in cube.coords.items() if not c.ndim
    }
    ordered = {name: v.transpose(..., "radius", *AXES).variable for name, v in rows.items()}
    return cube.drop_vars(list(riders)).assign(ordered).assign_coords(riders)


def check_variables(cube: xr.Dataset, needs: Needs, request: Request) -> None:
    if needs.powers > 1:
        check_disjoint(cube.attrs.get("kernel", "shell"))
    highest = (name for name, kind in needs.variables("W").items() if kind.power == needs.powers)
    if not any(name in cube for name in highest):
        raise ConkerError(
            f"Removing self-pairs at order {needs.powers + 1} needs the weights' powers up to "
            f'{needs.powers}.\nCall paint(..., self_pairs="remove", order={needs.powers + 1}), '
            "and correlate the cube that convolve() then returns."
        )
    made = cube.attrs.get("quantiles"), cube.attrs.get("split_radius")
    if request.split and made != (request.split, request.split_radius):
        raise ConkerError(
            "This cube lacks those quantiles of density.\nCorrelate the cube from "
            f"convolve(..., split={request.split}, split_radius={request.split_radius:g})."
        )
    lacking = any(name not in cube for name in needs.variables("W"))
    if request.wedges and not _has_wedges(cube, needs):
        raise ConkerError(
            "This cube lacks the kernels of those wedges.\nCorrelate the cube from "
            f"convolve(..., wedges={request.wedges}, los={request.los!r})."
        )
    if (largest := needs.largest_ell) and (lacking or int(cube["l"].max()) < largest):
        raise ConkerError(
            f"Multipoles up to l = {largest} need harmonics that this cube lacks.\n"
            "Correlate the cube from convolve(..., ells=...) or convolve(..., ells4=...) alike."
        )


def _has_wedges(cube: xr.Dataset, needs: Needs) -> bool:
    if wedge := next((w.harmonic for w in needs.weightings if isinstance(w.harmonic, Wedge)), None):
        return np.array_equal(cube.get("wedge_axis", ()), [wedge.axis] * wedge.parts)
    return "l" in cube.coords and int(cube["l"].max()) >= needs.largest_ell


def check_disjoint(kernel: object) -> None:
    if kernel != "shell":
        raise ConkerError(
            "Self-pairs can be removed only with the default kernel: other kernels' shells "
            "overlap, so one neighbour can lie in two of them."
        )

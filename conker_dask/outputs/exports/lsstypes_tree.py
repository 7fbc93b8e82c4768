"""The HDF5 files of lsstypes (adematti/lsstypes), which desilike reads."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import xarray as xr

from conker_dask.outputs.conventions import stated_columns
from conker_dask.outputs.exports.fit_table import Curves, expect_mpc_per_h, measured

Tree = Mapping[str, Any]
VALUES = ["value", "RR0", "norm"]


def lsstypes_files(curves: Curves, window: xr.DataArray | None) -> dict[str, bytes]:
    """The 2pcf, its window and its covariance, by what each adds to the file's name."""
    result, xi = curves.result, curves.xi
    expect_mpc_per_h(result, "readers of lsstypes")
    # lsstypes rebins with RR0, the normalised pairs of randoms, and adds regions with `norm`.
    first = _weight_sum(result, "data")
    norm = first * (_weight_sum(result, "cross_data", 0) or first)
    pairs = measured(result, "denominator2" + "_wedges" * ("wedge" in xi.dims))
    bins = {
        "s": result["s_mean"].values,
        "s_edges": np.column_stack([result["s_low"], result["s_high"]]),
        "norm": np.full(result.sizes["s1"], norm),
    }
    observable = _tree(xi.assign_coords(RR0=pairs / norm), bins)
    observable["attrs"] = stated_columns(result) | curves.facts
    trees: dict[str, Tree] = {"": observable}
    if window is not None:
        trees["_window"] = _window(window, xi) | {"observable": observable}
    if curves.covariance is not None:
        matrix = {"name": "covariance_matrix", "value": curves.covariance}
        trees["_covariance"] = matrix | {"observable": observable}
    return {ending: _to_hdf5(tree) for ending, tree in trees.items()}


def _weight_sum(result: xr.Dataset, role: str, default: float = 1) -> float:
    name = f"{role}_weight_sum"
    return float(np.mean(result[name] if name in result else result.attrs.get(name, default)))


def _window(window: xr.DataArray, xi: xr.DataArray) -> dict[str, Any]:
    r = window["r"].values
    ells = window["ell_model"].values if "ell_model" in window.dims else [0]
    rows = window.sel(ell=xi["ell"]) if "ell" in window.dims else window
    edges = np.r_[r[0], (r[1:] + r[:-1]) / 2, r[-1]]
    nodes = {"s": r, "s_edges": np.column_stack([edges[:-1], edges[1:]]), "norm": r**0}
    model = xr.DataArray(np.zeros((len(ells), len(r))), {"ell": ells, "r": r})
    theory = _tree(model.assign_coords(RR0=("r", r**0)), nodes)
    return {"name": "window_matrix", "value": rows.values.reshape(xi.size, -1), "theory": theory}


def _tree(xi: xr.DataArray, bins: Tree) -> dict[str, Any]:
    """A branch for each row of `xi`."""

    def leaf(name: str, row: xr.DataArray, **meta: Any) -> Tree:
        values = {"value": row.values, "RR0": row["RR0"].values, "meta": meta, **bins}
        return {"name": name, "coords_names": ["s"], "values_names": VALUES, **values}

    branches: dict[str, Tree]
    if "quantile" in xi.dims:
        name, label = "tree_base", "quantiles"
        branches = {str(row["quantile"].item()): _tree(row, bins) for row in xi}
    elif "wedge" in xi.dims:  # every version of lsstypes knows these by the name without "_"
        name, label = "count2correlationwedges", "wedges"
        branches = {
            f"w{n}": leaf(name[:-1], row, mu_edges=np.array([row["mu_low"], row["mu_high"]]))
            for n, row in enumerate(xi, 1)
        }
    else:
        name, label = "count2_correlation_poles", "ells"
        branches = {str(r["ell"].item()): leaf(name[:-1], r, ell=r["ell"].item()) for r in xi}
    return {"name": name, "labels_names": label, "labels_values": list(branches), **branches}


def _to_hdf5(tree: Tree) -> bytes:
    def fill(group: h5py.Group, branch: Tree) -> None:
        for name, item in branch.items():
            if name == "attrs":
                group.attrs.update(item)
            elif isinstance(item, Mapping):
                fill(group.create_group(name), item)
            else:
                text = isinstance(item, str | list)
                group.create_dataset(name, data=item, dtype=h5py.string_dtype() if text else None)

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        fill(file, tree)
    return buffer.getvalue()

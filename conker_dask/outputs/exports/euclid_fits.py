"""Euclid's LE3 products for the 2pcf's multipoles and its bins of mu, which euclidlib reads."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.table import Table

from conker_dask.errors import ConkerError
from conker_dask.outputs.conventions import cosmology_in, length_unit
from conker_dask.outputs.exports.fit_table import Curves, expect_mpc_per_h

ELLS = [0, 2, 4]


def euclid_file(curves: Curves) -> bytes:
    """The extension CORRELATION and, for multipoles that have one, COVARIANCE."""
    result, polar = curves.result, "wedge" in curves.xi.dims
    tables = _polar(curves.xi) if polar else _multipoles(curves)
    expect_mpc_per_h(result, "readers of Euclid's files")
    cards = {"STAT": "TWO_DIM_POL" if polar else "MULTIPOLE", **_cosmology(result)}
    cards["LENGTHS"] = length_unit(result)
    cards |= {name.replace("zeff", "z_eff").upper(): v for name, v in curves.facts.items()}
    parts = [fits.BinTableHDU(Table(t), fits.Header(cards), name) for name, t in tables.items()]
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(buffer)
    return buffer.getvalue()


def _polar(xi: xr.DataArray) -> dict[str, Any]:
    s, mu = np.meshgrid(xi["s1"], (xi["mu_low"] + xi["mu_high"]) / 2, indexing="ij")
    return {"CORRELATION": {"SCALE_1D": s.ravel(), "SCALE_2D": mu.ravel(), "XI": xi.T.data.ravel()}}


def _multipoles(curves: Curves) -> dict[str, Any]:
    """The odd ones are not measured, and the format wants them: they are written as zero."""
    xi, s = curves.xi, curves.xi["s1"].values
    if (ells := xi["ell"].values.tolist())[:3] != ELLS:
        raise ConkerError(
            f"The euclid format holds the multipoles up to 4, and the result ends at {ells[-1]}.\n"
            "Repeat the run with --ells 0,2,4."
        )
    columns = {f"XI{ell}": 0 * s if ell % 2 else xi.values[ell // 2] for ell in range(5)}
    tables = {"CORRELATION": {"SCALE": s, **columns, "S_MEAN": curves.result["s_mean"].values}}
    if curves.covariance is not None:
        ell, scale = np.repeat(ELLS, len(s)), np.tile(s, len(ELLS))
        i, j = np.indices((len(ell),) * 2).reshape(2, -1)
        bins = {"SI": scale[i], "MULTIPOLE-I": ell[i], "SJ": scale[j], "MULTIPOLE-J": ell[j]}
        tables["COVARIANCE"] = bins | {"COVARIANCE": curves.covariance[i, j]}
    return tables


def _cosmology(result: xr.Dataset) -> dict[str, Any]:
    """euclidlib insists on H0, OMEGA_M and OMEGA_B, though distances need no baryons."""
    known = cosmology_in(result.attrs)[1]
    if not {"h0", "omega_m"} <= known.keys():
        raise ConkerError(
            "The euclid format states a cosmology, and this result records none: it is of maps, "
            "or of regions with different ones.\nUse --format lsstypes or pycorr."
        )
    if "Ode0" in known:
        known["omega_k"] = 1 - known["omega_m"] - known["Ode0"]
    names = {"h0": "H0", "omega_m": "OMEGA_M", "omega_k": "OMEGA_K", "w0": "W0", "wa": "WA"}
    cards = {card: known[name] for name, card in names.items() if name in known}
    return cards | {"OMEGA_B": known.get("Ob0", 0.0)}

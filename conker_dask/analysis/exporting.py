"""Writing a result in the files that fitters read."""

from __future__ import annotations

import os

import xarray as xr

from conker_dask.analysis.window import window
from conker_dask.errors import ConkerError
from conker_dask.outputs.exports.fit_table import Curves
from conker_dask.outputs.exports.text_layouts import encore_files, pycorr_file
from conker_dask.outputs.result_files import open_result
from conker_dask.pipeline.setting_types import number
from conker_dask.runtime.location import Location, PathLike

FORMATS = ("lsstypes", "pycorr", "euclid", "encore")


def export(
    result: PathLike | xr.Dataset,
    format: str,
    out: PathLike,
    *,
    statistic: str | None = None,
    z_eff: float | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Write a result in another project's format, as `conker export` does.

    An ensemble gives its mean, and the covariance of one mock.

    Args:
        result: A run directory, a `result.nc`, or a result.
        format: "lsstypes", "pycorr", "euclid" or "encore".
        out: The file. lsstypes puts its window and covariance beside it, and for encore this is
            the NAME in `NAME.zeta_2pcf.txt`.
        statistic: Which 2pcf: "xi2_poles", "xi2_wedges" or "xi2", by default the first that the
            result has; for lsstypes also density splits, such as "xi2_split_poles".
        z_eff: The effective redshift, to be stated in the file.
        overwrite: Replace files that exist.

    Returns:
        The paths of the files written.
    """
    if format not in FORMATS:
        raise ConkerError(f"--format is {format!r}; it must be one of {', '.join(FORMATS)}.")
    try:
        z_eff = z_eff if z_eff is None else number(0)(z_eff)
    except ValueError as error:
        raise ConkerError(f"--z-eff is {z_eff!r}; it must be {error}.") from None
    result = result if isinstance(result, xr.Dataset) else open_result(result)
    if result.attrs.get("content") != "result" or "xi2" not in result or "s1" not in result.dims:
        raise ConkerError("Only a result can be exported: that of run(), ensemble() or combine().")
    if result.attrs.get("kernel") not in ("shell", "intersected") or "smooth" in result.attrs:
        raise ConkerError(
            "These formats hold bins of separation. Repeat the run without --kernel and --smooth."
        )
    files = _files(result, format, Location.of(out).url, statistic, z_eff)
    for path, content in files.items():
        if (place := Location.of(path)).exists() and not place.is_file():
            raise ConkerError(f"{place} is a directory. Give --out the name of a file.")
        if place.exists() and not overwrite:
            raise ConkerError(f"{place} exists. Choose another --out, or add --overwrite.")
        if place.exists() and content is None:
            raise ConkerError(
                f"{place} exists, and this result has nothing to replace it with, so the files "
                "would not belong together.\nRemove it, or choose another --out."
            )
    written = {path: content for path, content in files.items() if content is not None}
    for path, content in written.items():
        Location.of(path).write(content)
    return list(written)


def _files(
    result: xr.Dataset, format: str, out: str, statistic: str | None, z_eff: float | None
) -> dict[str, bytes | None]:
    """Every file of the format, with None for one that this result cannot fill."""
    if format == "encore":
        if statistic or z_eff is not None:
            raise ConkerError(
                "encore's files hold every order and no redshift. Drop --statistic and --z-eff."
            )
        made = encore_files(result)
        endings = (f".zeta_{kind}pcf.txt" for kind in ("2", "3", "4", "discon_4"))
        return {out + ending: made.get(ending) for ending in endings}
    curves = Curves.of(result, statistic, z_eff)
    if "quantile" in curves.xi.dims and format != "lsstypes":
        raise ConkerError(f"The {format} format has no place for splits. Use --format lsstypes.")
    if format == "pycorr":
        return {out: pycorr_file(curves)}
    if format == "euclid":
        from conker_dask.outputs.exports.euclid_fits import euclid_file

        return {out: euclid_file(curves)}
    from conker_dask.outputs.exports.lsstypes_tree import lsstypes_files

    stem, suffix = os.path.splitext(out)
    if suffix not in (".h5", ".hdf5"):
        raise ConkerError(f"--out is {out}; lsstypes opens only names that end in .h5 or .hdf5.")
    has_window = curves.name in ("xi2", "xi2_poles")
    made = lsstypes_files(curves, window(result, curves.name) if has_window else None)
    return {stem + ending + suffix: made.get(ending) for ending in ("", "_window", "_covariance")}

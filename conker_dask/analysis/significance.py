"""Whether the 4pcf has an odd part, or a connected one: its chi-square among those of mocks."""

from __future__ import annotations

import json
import math
import numbers
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from conker_dask.analysis import significance_inputs as inputs
from conker_dask.analysis.combine import combine
from conker_dask.analysis.significance_algebra import (
    Metric,
    cross_correlation,
    scales,
    without_mean,
)
from conker_dask.analysis.significance_inputs import Source
from conker_dask.digests import digest
from conker_dask.errors import ConkerError, recording_warnings, warn
from conker_dask.outputs.conventions import length_unit
from conker_dask.outputs.result_files import to_csv, to_netcdf
from conker_dask.outputs.trios import read_bins
from conker_dask.pipeline.directory import RunDirectory
from conker_dask.runtime.identity import stamp
from conker_dask.runtime.location import Location, PathLike

PARTS = {"odd": "xi4_poles", "connected": "xi4_poles_connected"}
METHOD = (
    "Each sample, measurement or mock, is judged by the covariance of all the others, shrunk by "
    "{:.1%} towards its diagonal. The bins' scales and that weight come from all samples alike."
)
NOISE_SIGMAS = 3.5


def significance(
    measurement: Source | Sequence[Source],
    ensemble: Source,
    *,
    part: str = "odd",
    max_ell: int | None = None,
    min_gap: float = 0,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Test the odd or the connected part of the 4pcf against zero, by its rank among mocks.

    The rank holds for any number of bins, provided that the mocks have the data's noise. The
    cross-correlation between separate patches does not need that.

    Args:
        measurement: A result with `ells4`, or its directory. Several are separate patches, such
            as two caps: they are combined, and also crossed. So are the regions of a single one.
        ensemble: Mocks of the whole measurement, with the same settings. If either was cut with
            `.sel` or `.isel`, the bins that both still have are used.
        part: "odd" for the odd multipoles, or "connected" for the even ones of the connected
            part. The mocks' own mean is removed from that, at the cost of the last mock.
        max_ell: Leave out the triples with a larger l.
        min_gap: Leave out the trios in which two shells' centres are closer than this.
        out: A directory for `significance.nc` and `significance.csv`.
        overwrite: Replace what was written there for other inputs.

    Returns:
        `chi2`, `chi2_mocks` along `mock`, `rank` (1 if above every mock), `p_value`, `noise_ratio`
        and, with patches, `cross`, `cross_error` and `cross_sigma`.
    """
    _check_options(part, max_ell, min_gap)
    sources: list[Any] = (
        list(measurement) if isinstance(measurement, list | tuple) else [measurement]
    )
    with ExitStack() as files, recording_warnings() as warnings:
        parts = [inputs.opened(source, "The measurement", files) for source in sources]
        suite = inputs.opened(ensemble, "The ensemble", files)
        whole = parts[0] if len(parts) == 1 else combine(*sources)
        inputs.check_pair(whole, suite)
        choose = partial(inputs.shared_bins, (whole, suite), max_ell=max_ell, min_gap=min_gap)
        result = _tested(whole, parts, suite, part, choose(PARTS[part], odd=part == "odd"))
        ratio = np.nan
        if all(PARTS["connected"] in one for one in (whole, suite)):
            ratio = _noise_ratio(whole, suite, choose(PARTS["connected"], odd=part != "odd"))
    result["noise_ratio"] = ratio
    result.attrs |= {n: v for n, v in whole.attrs.items() if n in ("data_name", "cosmology")}
    result.attrs |= {"length_unit": length_unit(whole), "min_gap": min_gap, **stamp("significance")}
    result.attrs |= {} if max_ell is None else {"max_ell": max_ell}
    result.attrs["warnings"] = json.dumps(warnings)
    if out is not None:
        _write(result, out, [*sources, ensemble], overwrite)
    return result


def _check_options(part: Any, max_ell: Any, min_gap: Any) -> None:
    if part not in list(PARTS):
        raise ConkerError(f"--part is {part!r}; choose {' or '.join(PARTS)}.")
    if max_ell is not None and not (isinstance(max_ell, numbers.Integral) and int(max_ell) >= 0):
        raise ConkerError(f"--max-ell is {max_ell!r}; it must be a whole number, 0 or more.")
    if not (isinstance(min_gap, numbers.Real) and 0 <= float(min_gap) < math.inf):
        raise ConkerError(f"--min-gap is {min_gap!r}; it must be a length, 0 or more.")


def _samples(
    whole: xr.Dataset, suite: xr.Dataset, name: str, bins: Sequence[pd.Series]
) -> tuple[np.ndarray, np.ndarray]:
    """The measurement and then the mocks, in the bins that can be used; and which those are."""
    samples = np.empty((1 + suite.sizes["mock"], len(bins[0])))
    read_bins(whole[name], bins[0], samples[:1])
    read_bins(suite[name], bins[1], samples[1:])
    usable = np.isfinite(samples).all(axis=0)
    usable &= (samples[1:] != samples[1]).sum(axis=0) > 1  # or else it has no scale
    return samples if usable.all() else samples[:, usable], usable


def _tested(
    whole: xr.Dataset,
    parts: Sequence[xr.Dataset],
    suite: xr.Dataset,
    part: str,
    bins: Sequence[pd.Series],
) -> xr.Dataset:
    samples, usable = _samples(whole, suite, PARTS[part], bins)
    if not usable.any():
        raise ConkerError(
            f"All {len(usable):,} bins are NaN in the measurement or in a mock, or never vary. "
            "Use more randoms, or wider shells."
            if len(usable)
            else f"No bin is left of the {'odd' if part == 'odd' else 'even'} multipoles. Lower "
            "--min-gap, or raise --max-ell or --ells4: the first odd triple is (1, 1, 1)."
        )
    names = [str(name) for name in suite["mock"].values]
    inputs.refuse_twins(samples, ["the measurement", *(f"the mock {name}" for name in names)])
    if part == "connected":
        samples = samples[: 1 + len(without_mean(samples[1:]))]
    scale = scales(samples)
    samples /= scale
    chi2, shrinkage = _chi_squares(samples)
    rank = int((chi2 >= chi2[0]).sum())
    found = {"chi2": chi2[0], "chi2_mocks": ("mock", chi2[1:])}
    found |= {"rank": rank, "p_value": rank / len(chi2)}
    attrs = {"part": part, "bins": int(usable.sum()), "bins_left_out": int((~usable).sum())}
    attrs |= {"shrinkage": shrinkage, "method": METHOD.format(shrinkage)}
    result = xr.Dataset(found, {"mock": names[: len(chi2) - 1]}, attrs)
    if (patches := inputs.patches_of(parts, PARTS[part], bins[0][usable])) is not None:
        kind = "regions" if len(parts) == 1 else "measurements"
        result = _with_cross(result, patches / scale, samples[1:], kind)
    return result


def _chi_squares(samples: np.ndarray) -> tuple[np.ndarray, float]:
    metric = Metric.of(samples)
    return metric.left_out(), metric.shrinkage


def _with_cross(
    result: xr.Dataset, patches: np.ndarray, mocks: np.ndarray, kind: str
) -> xr.Dataset:
    patches = np.nan_to_num(patches, nan=0)  # such a bin adds nothing to this patch's products
    if len(patches := patches[patches.any(axis=1)]) < 2:
        warn(f"Fewer than two {kind} have values of their own, so there is no cross-correlation.")
        return result
    value, error = cross_correlation(patches, mocks)
    result = result.assign(cross=value, cross_error=error, cross_sigma=value / error)
    return result.assign_attrs(patches=len(patches), patches_are=kind)


def _noise_ratio(whole: xr.Dataset, suite: xr.Dataset, bins: Sequence[pd.Series]) -> float:
    """The measurement's scatter over the mocks', in the parity that is not being tested."""
    samples, usable = _samples(whole, suite, PARTS["connected"], bins)
    if not usable.any():
        return np.nan
    samples -= samples[1:].mean(axis=0)
    # Each mock is part of that mean and scale, so it is put as the others would see it.
    count, total = len(samples) - 1, np.einsum("ij,ij->j", samples[1:], samples[1:])
    levels = [np.median(samples[0] ** 2 / total) * (count - 1) * count / (count + 1)]
    for mock in samples[1:]:
        own = mock**2 * count / (count - 1)
        levels.append(np.median(own / np.maximum(total - own, 1e-12 * total)) * (count - 2))
    ours, *theirs = np.sqrt(levels)
    ratio, spread = ours / np.mean(theirs), np.std(theirs, ddof=1) / np.mean(theirs)
    if abs(ratio - 1) > NOISE_SIGMAS * spread:
        warn(
            f"In the multipoles of the other parity, the measurement scatters {ratio:.2f} times as "
            f"much about the mocks' mean as they do (1 ± {spread:.2f}). So the mocks' noise or "
            "clustering is not the data's, and that alone moves chi-square and its rank. Rely on "
            "the cross-correlation between patches, or use mocks that match."
        )
    return float(ratio)


def _write(result: xr.Dataset, out: PathLike, sources: Sequence[Source], overwrite: bool) -> None:
    place = Location.of(out)
    reads = [Location.of(s).url for s in sources if not isinstance(s, xr.Dataset)]
    if place.url in (path.removesuffix("/result.nc") for path in reads):
        raise ConkerError(f"--out {place} is one of the inputs. Choose a new directory.")
    chi2 = np.append(result["chi2"], result["chi2_mocks"])
    table = to_csv({"is_mock": np.arange(len(chi2)) > 0, "chi2": chi2}, result)
    made_from = {"significance of": result.attrs.get("data_name"), "read from": reads}
    with RunDirectory.claim(place, made_from, overwrite=overwrite, reads=reads) as directory:
        directory.ask({"table": digest(table)})
        directory.path("significance.csv").write(table.encode())
        directory.path("significance.nc").write(to_netcdf(result))

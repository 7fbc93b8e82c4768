"""The 2pcf's multipoles and wedges against Corrfunc's xi(s, mu): in surveys, and in a box."""

from __future__ import annotations

from statistics import median

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import conker_dask as ck
from benchmarks.common import SHARED, Bench, print_table
from benchmarks.objects import rms
from benchmarks.peers.running import Case, installed

REGIONS = 50
MU_BINS = 60  # a multiple of each number of wedges
WEDGES = (2, 3, 5, 10)
TENFOLD = {"galaxies": 110_000, "randoms": 1_100_000, "redshift": (0.45, 0.6)}
CLOUDS = ("--order", 2, "--assignment", "cic")
CELL, BOX_CELL = 8.5, 6.25


def measure(bench: Bench) -> None:
    if not (peer := installed("Corrfunc")):
        return
    edges, cell = (range(40, 81, 20), 20) if bench.quick else (range(20, 141, 10), CELL)
    rows: list[list[str]] = []
    if (folder := SHARED / "boss-cmass-south").exists():
        files = folder / "galaxies.fits", folder / "randoms.fits"
        real = Case(bench, files, edges, cell, ("--weight", "WEIGHT_SYSTOT"))
        rows, ours, theirs = _survey("BOSS DR12 CMASS South", real)
        _plot(ours, theirs["xi2_poles"]).savefig(bench.figures / "quadrupole.png", dpi=100)
        _wedges(real, theirs)
    else:
        print(f"\nSkipped the real galaxies: {folder} is absent.")
    mock = bench.standard() if bench.quick else bench.mock(**TENFOLD)
    rows += [*_survey("A mock", Case(bench, mock, edges, cell))[0], _box(bench)]
    header = ("Case", "Ours (s)", f"{peer} (s)", "Ratio", "RMS residual in sigma, by l")
    print_table(f"Multipoles of the 2pcf. Sigma is from {REGIONS} jackknife regions", header, rows)


def _survey(name: str, case: Case) -> tuple[list[list[str]], xr.Dataset, dict[str, np.ndarray]]:
    (their_usage, theirs), rows = case.peer("corrfunc_poles", bins=MU_BINS), []
    for ells in ("0,2", "0,2,4"):
        usage, ours = case.ours(*CLOUDS, "--ells", ells, "--jackknife", REGIONS)
        title = f"{name}: {case.catalogs()}, cell {case.cell_size:g}, `--ells {ells}`"
        rows.append(_row(title, usage.seconds, their_usage.seconds, ours, theirs))
    return rows, ours, theirs


def _box(bench: Bench) -> list[str]:
    files, side = bench.boxes(4)
    edges, cell = (range(40, 81, 20), 10) if bench.quick else (range(20, 151, 10), BOX_CELL)
    options = {"box_size": side, "cell_size": cell, "edges": ",".join(map(str, edges))}
    options |= {"order": 2, "ells": "0,2,4", "assignment": "cic"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    seconds = median(bench.further(files, *flags) for _ in range(min(bench.repeats, 3)))
    case = Case(bench, (files[0], files[0]), edges, cell)
    usage, theirs = case.peer("corrfunc_box", bins=MU_BINS, side=side, isa="fastest")
    ours = ck.run(files[0], jackknife=REGIONS, **options)
    title = f"Each further box of side {side:g}: edges {edges[0]}:{edges[-1]}:10, cell {cell:g}"
    return _row(title, seconds, usage.seconds, ours, theirs)


def _row(title: str, seconds: float, theirs: float, ours: xr.Dataset, exact: dict) -> list[str]:
    sigmas = (ours["xi2_poles"] - exact["xi2_poles"][: ours.sizes["ell"]]) / ours["xi2_poles_error"]
    residuals = ", ".join(f"{rms(row):.2f}" for row in sigmas.values)
    return [title, f"{seconds:.1f}", f"{theirs:.1f}", f"{theirs / seconds:.2f}", residuals]


def _wedges(case: Case, exact: dict[str, np.ndarray]) -> None:
    options = {"randoms": case.files[1], "weight": case.weights[1], "edges": list(case.edges)}
    options |= {"order": 2, "assignment": "cic", "cell_size": case.cell_size, "jackknife": REGIONS}
    rows = []
    for count in WEDGES:
        ours, rr = ck.run(case.files[0], wedges=count, **options), exact["rr"]
        above, below = (a.reshape(len(rr), count, -1).sum(2).T for a in (exact["xi_s_mu"] * rr, rr))
        sigmas = ((ours["xi2_wedges"] - above / below) / ours["xi2_wedges_error"]).values
        rows.append([count, f"{rms(sigmas):.2f}", f"{abs(sigmas).max():.2f}"])
    print_table("Wedges of the real galaxies", ("Wedges", "RMS residual in sigma", "Largest"), rows)


@matplotlib.style.context("tableau-colorblind10")
def _plot(ours: xr.Dataset, theirs: np.ndarray) -> Figure:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes, s = figure.subplots(), ours["s1"].values
    for index, name in enumerate(("monopole", "quadrupole")):
        value, error = (s**2 * ours[key].values[index] for key in ("xi2_poles", "xi2_poles_error"))
        label = f"{name}, conker at cell size {ours.attrs['cell_size']:g}"
        axes.errorbar(s, value, error, fmt=f"C{index}o", markersize=4, label=label)
        axes.plot(s, s**2 * theirs[index], f"C{index}", lw=1, label=f"{name}, Corrfunc")
    axes.set(xlabel="$s$ [Mpc/h]", ylabel=r"$s^2 \xi_\ell$ [(Mpc/h)$^2$]")
    figure.legend(fontsize="small", frameon=False, ncols=2, loc="outside upper center")
    return figure

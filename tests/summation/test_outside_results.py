"""Real catalogs, against what other codes found."""

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table
from oracles import assert_close

import conker_dask as ck
from conker_dask.cli import call


def test_cmass_south_equals_corrfunc_on_cell_centres(shared, tmp_path, capsys):
    folder, out = shared / "boss-cmass-south", tmp_path / "south"
    command = f"""run {folder}/galaxies.fits --randoms {folder}/randoms.fits --weight WEIGHT_SYSTOT
        --edges 20:140:10 --order 3 --diagonal 5 --out {out}"""
    assert call(command.split()) == 0
    printed = capsys.readouterr()
    assert "109,636 rows used" in printed.out
    assert "warning" not in printed.err
    expected = np.loadtxt(folder / "xi2_pair_counts.txt")[:, 3]
    result = xr.load_dataset(out / "result.nc")
    np.testing.assert_allclose(result.xi2, expected, rtol=0, atol=2e-5)

    cube = xr.open_zarr(out / "cube.zarr")
    top = (cube.W0 * cube.W).sum(["X", "Y", "Z"], dtype=float, skipna=False)
    by_hand = top / (cube.B0 * cube.B).sum(["X", "Y", "Z"], dtype=float, skipna=False)
    np.testing.assert_allclose(by_hand, result.xi2, rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("ignore:.*for want of randoms")
@pytest.mark.slow
def test_encore_multipoles_to_print_precision(shared):
    folder = shared / "encore-grid-points"
    counts = np.zeros((128,) * 3, np.float32)
    np.add.at(counts, tuple(np.loadtxt(folder / "points.txt")[:, :3].astype(int).T), 1)
    axes = ("X", "Y", "Z")
    fields = xr.Dataset(
        {"N": (axes, counts), "R": (axes, 0 * counts)},
        {axis: np.arange(128.0) for axis in axes},
        {"cell_size": 1, "box_size": [128] * 3, "occupied_cells": 104},
    )
    cube = ck.convolve(fields, edges=np.linspace(1e-4, 64, 11), ells=range(5), ells4=4)
    result = ck.correlate(cube, ells=range(5), ells4=4)
    result = result[["numerator3_poles", "numerator4_poles"]].compute()
    lines = (folder / "encore_final_comparison_4pcf.txt").read_text().splitlines()[6:]
    trios, table = np.loadtxt(lines[:3], dtype=int), np.loadtxt(lines[3:])
    ours = result.numerator4_poles[result.parity > 0]
    np.testing.assert_array_equal(table[:, :3].T, [ours.ell1, ours.ell2, ours.ell3])
    assert_close(ours.values[:, *trios], table[:, 3:])

    poles = result.numerator3_poles.values
    lines = (folder / "encore_final_comparison_3pcf.txt").read_text().splitlines()[6:]
    first, second = (np.array(line.split(), dtype=int) for line in lines[:2])
    for ell, *printed in np.loadtxt(lines[2:]):
        ours = (-1) ** ell * np.sqrt(2 * ell + 1) / (4 * np.pi) * poles[int(ell), first, second]
        assert ours == pytest.approx(printed, abs=1e-6 * np.abs(printed).max())


@pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
def test_cmass_south_4pcf_equals_encore(shared):
    folder = shared / "boss-cmass-south"
    result = ck.run(
        folder / "galaxies.fits",
        randoms=folder / "randoms.fits",
        weight="WEIGHT_SYSTOT",
        where="RA < 15 and 10 < DEC < 25",
        edges="21:81:15",
        order=2,
        ells4=3,
    )
    assert (result.data_rows, result.randoms_rows) == (12_196, 11_444)
    table = Table.read(folder / "fourpoint.txt", format="ascii.commented_header")
    triples = list(zip(*(result[f"ell{n}"].values for n in (1, 2, 3)), strict=True))
    rows = [triples.index(tuple(row)[:3]) for row in table]
    at, odd = (rows, table["bin1"], table["bin2"], table["bin3"]), result.parity.values[rows] < 0
    for side in ("numerator", "denominator"):
        assert_close(result[f"{side}4_poles"].values[at], table[side], 1e-5)
    for part in (odd, ~odd):
        assert_close(result.xi4_poles.values[at][part], table["xi"][part], 1e-3)
    assert_close(result.xi4_poles_disconnected.values[at][~odd], table["disconnected"][~odd], 1e-2)

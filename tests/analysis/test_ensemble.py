"""Ensembles against single runs and naive counts."""

import json
import threading

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table
from oracles import assert_close, counts, points, sides, survey

import conker_dask as ck
from conker_dask.analysis import members
from conker_dask.analysis.pairing import named_sources, partners
from conker_dask.cli import call
from conker_dask.convolution import tiles

CELL, EDGES = 6.0, [6.0, 15.0, 25.0]
OPTIONS = {"cell_size": CELL, "edges": EDGES, "no_report": True}
FLAGS = ["--cell-size", "6", "--edges", "6,15,25"]
RANDOMS = survey(1, 900)
MOCKS = [survey(2, 200), survey(3, 350, ra=(9, 17)), survey(4, 150)]  # one overhangs the randoms
pytestmark = pytest.mark.filterwarnings("ignore:.*(too few to invert|The grid's error)")


def assert_member(ensemble, number, single):
    for name, values in single.items():
        if "covariance" in name:  # the ensemble's is that among its mocks
            continue
        if name.startswith("exponent"):
            np.testing.assert_array_equal(ensemble[name][number], values)
        else:
            assert_close(ensemble[name][number], values)


def write(path, catalog, *ones):
    columns = {"RA": catalog["ra"], "DEC": catalog["dec"], "Z": catalog["redshift"]}
    columns |= {"WEIGHT_FKP": catalog["weight"]} | {n: np.ones(len(columns["Z"])) for n in ones}
    Table(columns).write(path, overwrite=True)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Files with BOSS columns, whose galaxies alone could as well be eBOSS."""
    monkeypatch.chdir(tmp_path)
    write("randoms.fits", RANDOMS)
    for number, mock in enumerate(MOCKS):
        write(f"mock{number}.fits", mock, "WEIGHT_SYSTOT", "WEIGHT_CP", "WEIGHT_NOZ")
    return tmp_path


@pytest.fixture
def transforms(monkeypatch):
    """One entry per forward transform: whether it was of the randoms."""
    seen, forward = [], tiles.forward

    def counted(*args, **options):
        seen.append(options["clean"])
        return forward(*args, **options)

    monkeypatch.setattr(tiles, "forward", counted)
    return seen


@pytest.mark.parametrize(
    "options",
    [
        {"order": 2},
        {"order": 4, "diagonal": 9},
        {"order": 4, "self_pairs": "remove"},
        {"ells": [0, 1, 2], "self_pairs": "remove"},
        {"smooth": 13, "kernel": "gaussian"},
        {"factorize": True},
        {"order": 2, "wedges": 2, "split": 2, "split_radius": 8},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_member_equals_the_single_run(options):
    ensemble = ck.ensemble(MOCKS[:2], randoms=RANDOMS, **OPTIONS, **options)
    for number, mock in enumerate(MOCKS[:2]):
        assert_member(ensemble, number, ck.run(mock, randoms=RANDOMS, **OPTIONS, **options))


def naive_xi(mock, order, randoms=RANDOMS):
    top, bottom = (
        counts(o, EDGES, CELL, order)[order] for o in sides(mock, randoms, CELL).values()
    )
    return top / bottom


def test_the_command_gives_mean_scatter_and_covariance(folder, transforms):
    assert call(["ensemble", "mock*.fits", "--randoms", "randoms.fits", "--out", "e", *FLAGS]) == 0
    result = ck.open_result("e")
    xi2, xi3 = (np.array([naive_xi(mock, n) for mock in MOCKS]) for n in (2, 3))
    assert result.xi3.dims == ("mock", "s1", "s2")
    assert result.mock.values.tolist() == ["mock0.fits", "mock1.fits", "mock2.fits"]
    assert_close(result.xi3_mean, xi3.mean(axis=0))
    assert_close(result.xi3_std, xi3.std(axis=0, ddof=1))
    assert_close(result.xi2_covariance, np.cov(xi2.T))
    assert_close(result.covariance, np.cov(np.hstack([xi2, xi3[:, *np.triu_indices(2)]]).T))
    assert "WEIGHT_CP + WEIGHT_NOZ - 1" in result.data_weight
    assert transforms == [True, False, False, False]
    assert [path.name for path in folder.rglob("*.zarr")] == ["fields.zarr"]
    assert (folder / "e" / "report.html").exists()

    assert call(["ensemble", "--config", "e/ensemble.toml"]) == 0
    assert len(transforms) == 4
    (folder / "randoms.fits").unlink()
    single = ck.run("mock1.fits", randoms="e", **OPTIONS)
    assert_close(single.xi3, xi3[1])
    assert transforms[4:] == [False]
    assert single.data_weight == result.data_weight
    assert_close(ck.ensemble("mock[01].fits", randoms="e", **OPTIONS).xi3, xi3[:2])


@pytest.mark.parametrize(
    ("first", "later", "reused"),
    [
        ({"ells": [2], "ells4": 1, "edges": "6:24:6"}, {"split": 2, "split_radius": 8}, True),
        ({"regions": np.arange(12 * 16**2) % 3}, {}, True),
        ({}, {"edges": [6, 16, 25]}, False),
        ({"jackknife": 2}, {}, False),
    ],
    ids=["multipoles", "regions", "other-edges", "jackknife"],
)
def test_a_run_takes_the_denominators_with_the_randoms(tmp_path, transforms, first, later, reused):
    ck.run(MOCKS[0], randoms=RANDOMS, out=tmp_path, no_cube=True, **OPTIONS | first)
    transforms.clear()
    result = ck.run(MOCKS[1], randoms=tmp_path, **OPTIONS | first | later)
    assert (True not in transforms) == reused
    for name, values in ck.run(MOCKS[1], randoms=RANDOMS, **OPTIONS | first | later).items():
        assert_close(result[name], values, 1e-6 if "denominator" in name else 1e-5)


@pytest.mark.parametrize("damage", ["header", "rows"])
def test_a_bad_mock_costs_no_other_and_is_added_later(folder, transforms, capsys, damage):
    bad = folder / "mock0.fits"
    whole = bad.read_bytes()
    if damage == "header":
        bad.write_bytes(whole[:3000])
    else:
        write(
            bad,
            MOCKS[0] | {"dec": MOCKS[0]["dec"] + 100},
            "WEIGHT_SYSTOT",
            "WEIGHT_CP",
            "WEIGHT_NOZ",
        )
    command = ["ensemble", "mock*.fits", "--randoms", "randoms.fits", "--out", "e", "--no-report"]
    assert call([*command, *FLAGS]) == 1
    assert "mock0.fits is left out" in capsys.readouterr().err
    result = ck.open_result("e")
    assert list(json.loads(result.failed_mocks)) == ["mock0.fits"]
    assert_close(result.xi2, [naive_xi(mock, 2) for mock in MOCKS[1:]])
    bad.write_bytes(whole)
    transforms.clear()
    assert call([*command, *FLAGS]) == 0
    assert transforms == [False]
    assert_close(ck.open_result("e").xi2, [naive_xi(mock, 2) for mock in MOCKS])


def test_a_stopped_ensemble_carries_on(tmp_path, transforms, monkeypatch):
    def measure(*args, real=members.measure, **options):
        if len(transforms) == 3:
            raise KeyboardInterrupt
        return real(*args, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(members, "measure", measure)
        ck.ensemble(MOCKS, randoms=RANDOMS, out=tmp_path, **OPTIONS)
    result = ck.ensemble(MOCKS, randoms=RANDOMS, out=tmp_path, **OPTIONS)
    assert transforms == [True, False, False, False]
    assert_close(result.xi3, [naive_xi(mock, 3) for mock in MOCKS])


def test_other_randoms_need_overwrite_and_a_dry_run_writes_nothing(tmp_path):
    options, other = OPTIONS | {"out": tmp_path / "e"}, survey(9, 500)
    assert ck.ensemble(MOCKS, randoms=RANDOMS, dry_run=True, **options).mocks == 3
    assert not list(tmp_path.iterdir())
    ck.ensemble(MOCKS[:1], randoms=RANDOMS, **options)
    with pytest.raises(ck.ConkerError, match="--overwrite"):
        ck.ensemble(MOCKS[:1], randoms=other, **options)
    result = ck.ensemble(MOCKS[:1], randoms=other, overwrite=True, **options)
    assert_close(result.xi2[0], naive_xi(MOCKS[0], 2, other))
    assert np.isnan(result.xi2_std).all()


def test_each_mock_can_have_its_own_randoms(folder):
    own = [survey(20 + number, 400) for number in range(3)]
    for number, randoms in enumerate(own):
        write(f"ran_{number:03}.fits", randoms)
    files = ["ran_002.fits", "ran_000.fits", "ran_001.fits"]
    result = ck.ensemble("mock*.fits", randoms=files, randoms_per_mock=True, **OPTIONS)
    assert_close(result.xi3, [naive_xi(m, 3, r) for m, r in zip(MOCKS, own, strict=True)])
    with pytest.raises(ck.ConkerError, match=r"no randoms for mock1\.fits"):
        ck.ensemble("mock*.fits", randoms=files[:2], randoms_per_mock=True, **OPTIONS)


def test_periodic_boxes_in_redshift_space():
    boxes = [points(n, 300) | {"vz": np.linspace(-900, 900, 300)} for n in (5, 6)]
    options = OPTIONS | {"box_size": 60, "velocity": "vz", "box_redshift": 0.5, "ells": [0, 2]}
    options |= {"ap": (1.1, 0.95), "wedges": 2, "order": 2, "jackknife": 2}
    in_kpc = [box | {axis: 1000 * box[axis] for axis in "xyz"} for box in boxes]
    ensemble = ck.ensemble(in_kpc, length_unit="kpc/h", **options)
    assert_member(ensemble, 1, ck.run(boxes[1], **options))


def test_each_mock_has_its_own_shifted_randoms_and_partner(folder, transforms):
    shifted, seconds = ([survey(seed + n, 300) for n in range(3)] for seed in (30, 40))
    for n in range(3):
        write(f"shifted_{n:02}.fits", shifted[n])
        write(f"elg{n}.fits", seconds[n])
    write("others.fits", others := survey(9, 500))
    command = ["ensemble", "mock*.fits", "--randoms", "randoms.fits", "--shifted", "shifted*"]
    command += ["--cross", "elg*", "--cross-randoms", "others.fits", "--cross-weight", "WEIGHT_FKP"]
    assert call([*command, "--self-pairs", "remove", "--out", "e", *FLAGS]) == 0
    result = ck.open_result("e")
    for n, mock in enumerate(MOCKS):
        first = sides(mock, RANDOMS, CELL) | {
            "numerator": sides(mock, shifted[n], CELL)["numerator"]
        }
        for side, second in sides(seconds[n], others, CELL).items():
            expected = counts(first[side], EDGES, CELL, 3, others=second, distinct=True)
            assert_close(result[f"{side}3"][n], expected[3])
    assert result["shifted_name"].values[1] == "shifted_01.fits"
    assert transforms.count(True) == 2  # R and its squares, once for all mocks


def test_maps_against_one_catalog_and_an_odd_map_is_left_out(tmp_path):
    def a_map(seed, cell=CELL):
        coords = dict.fromkeys("xyz", (np.arange(8) + 0.5) * cell)
        return xr.DataArray(np.random.default_rng(seed).normal(0, 1, (8, 8, 8)), coords)

    maps = [a_map(1), a_map(2, cell=5), a_map(3)]
    options = {"edges": EDGES, "cross": points(1, 100, 48), "cross_randoms": points(2, 200, 48)}
    with pytest.warns(ck.ConkerWarning, match="mock 1 is left out"):
        result = ck.ensemble(None, map=maps, out=tmp_path, **options)
    cells, second = np.argwhere(np.ones((8, 8, 8))), sides(*list(options.values())[1:], CELL)
    for side, weights in {"numerator": maps[2].data.ravel(), "denominator": np.ones(512)}.items():
        expected = counts((cells, weights), EDGES, CELL, 3, others=second[side])
        assert_close(result[f"{side}3"].sel(mock="2"), expected[3])
    with pytest.warns(ck.ConkerWarning, match="Its cells measure 5"):
        assert_member(ck.ensemble(None, map=maps, edges=EDGES), 1, ck.run(map=maps[2], edges=EDGES))


def test_a_jackknife_of_each_mock_has_the_regions_of_the_randoms(tmp_path):
    inside = {
        name: values[:200]
        for name, values in survey(
            5, 900, ra=(10.5, 15.5), dec=(20.5, 25.5), z=(0.255, 0.285)
        ).items()
    }
    options = OPTIONS | {"randoms": RANDOMS, "jackknife": 3, "no_report": False}
    north = ck.ensemble([inside, MOCKS[1]], out=tmp_path, **options)
    assert north.xi3_realisations.dims == ("mock", "region", "s1", "s2")
    assert_member(north, 0, ck.run(inside, **options))
    assert_close(north.xi3[1], naive_xi(MOCKS[1], 3))
    assert_close(north.xi2_covariance, np.cov(north.xi2.T))
    assert ck.ensemble([inside], out=tmp_path, **options | {"jackknife": 2}).sizes["region"] == 2

    south = ck.ensemble([MOCKS[0], MOCKS[2]], **options)
    both = ck.combine(north, south).isel(mock=1)
    top, bottom = (
        np.vstack([suite[f"{side}2_regions"][1] for suite in (north, south)])
        for side in ("numerator", "denominator")
    )
    assert_close(both.xi2_realisations, (top.sum(0) - top) / (bottom.sum(0) - bottom))


def test_cubes_are_kept_when_asked_for(tmp_path):
    ck.ensemble(MOCKS[:2], randoms=RANDOMS, out=tmp_path, **OPTIONS)
    ck.ensemble(MOCKS[:2], randoms=RANDOMS, out=tmp_path, keep_cubes=True, **OPTIONS)
    cube = ck.open_cube(tmp_path / "cubes" / "1" / "cube.zarr")
    assert_close(ck.correlate(cube).xi3, naive_xi(MOCKS[1], 3))


def test_mocks_spread_over_a_cluster_and_a_bad_one_is_left_out(folder, monkeypatch):
    from distributed import Client, LocalCluster

    def member(bench, name, *rest, real=members.Bench.member):
        if name in ("mock0.fits", "mock1.fits"):
            abreast.wait(60)
        return real(bench, name, *rest)

    abreast = threading.Barrier(2)
    monkeypatch.setattr(members.Bench, "member", member)
    write(
        "mock3.fits",
        MOCKS[0] | {"dec": MOCKS[0]["dec"] + 100},
        "WEIGHT_SYSTOT",
        "WEIGHT_CP",
        "WEIGHT_NOZ",
    )

    local = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": "127.0.0.1:0",
        "memory_limit": "2GB",
    }
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local)
    with cluster, Client(cluster), pytest.warns(ck.ConkerWarning, match="mock3.fits is left out"):
        result = ck.ensemble("mock*.fits", randoms="randoms.fits", **OPTIONS)
        assert all(worker.state.executed_count for worker in cluster.workers.values())
    assert_close(result.xi3, [naive_xi(mock, 3) for mock in MOCKS])


@pytest.mark.parametrize(
    ("mocks", "options", "message"),
    [
        ("none*.fits", {}, "no file matches"),
        (["mock0.fits", "mock*.fits"], {}, "given twice"),
        ("*.fits", {}, "both the mocks and the randoms"),
        ("mock*.fits", {"shifted": "randoms.fits"}, "--shifted has no shifted randoms for mock0"),
        ("mock*.fits", {"order": 5, "edges": "6:180:6", "memory": "400MB"}, "result of 3 mocks"),
    ],
)
def test_refusals(folder, mocks, options, message):
    with pytest.raises(ck.ConkerError, match=message):
        ck.ensemble(mocks, randoms="randoms.fits", **OPTIONS | options)


def test_names_and_partners(tmp_path):
    for number in (10, 9):
        (tmp_path / f"ph{number}").mkdir()
        (tmp_path / f"ph{number}" / "z0.5.h5").touch()
    names = list(named_sources(f"{tmp_path}/ph*/z0.5.h5[gal]"))
    assert names == ["ph9/z0.5.h5[gal]", "ph10/z0.5.h5[gal]"]
    assert partners(names, ["r_010_x50.npy", "r_011_x50.npy"]) == {names[1]: "r_010_x50.npy"}
    assert partners(names, ["one.fits", "two.fits"]) is None

"""Each test of the inputs, both ways: it speaks when it should, and not of sound catalogs."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import conker_dask as ck
from conker_dask.mapping import spill, tracers
from conker_dask.mapping.audit import evidence, velocities

RNG = np.random.default_rng
GRID = {"cell_size": 10, "edges": [10, 20], "order": 2}


def said(data=None, randoms=None, **options):
    """Every warning of a dry run, on one line each."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ck.run(data, randoms=randoms, dry_run=True, **GRID | options)
    found = [str(w.message) for w in caught if w.category is ck.ConkerWarning]
    return "\n".join(text.replace("\n", " ") for text in found)


def says(pattern, *catalogs, **options):
    """There is one warning, and it is this one."""
    text = said(*catalogs, **options)
    found = re.search(pattern, text)
    assert found and "\n" not in text, text
    return found


def wedge(seed, rows, near=150, far=300):
    rng = RNG(seed)
    return pd.DataFrame(
        {
            "ra": rng.uniform(120, 210, rows),
            "dec": np.degrees(np.arcsin(rng.uniform(0, 0.94, rows))),
            "distance": np.cbrt(rng.uniform(near**3, far**3, rows)),
        }
    )


def box(points):
    return pd.DataFrame(dict(zip("xyz", points, strict=True)))


def lognormal(seed, side, rows, sigma):
    """A box that is clustered up to its own size."""
    rng, k = RNG(seed), np.fft.fftfreq(32)
    square = k[:, None, None] ** 2 + k[:, None] ** 2 + k**2
    square[0, 0, 0] = np.inf
    field = np.fft.ifftn(np.fft.fftn(rng.standard_normal(square.shape)) / np.sqrt(square)).real
    odds = np.exp(sigma * field / field.std()).ravel()
    cells = np.unravel_index(rng.choice(odds.size, rows, p=odds / odds.sum()), field.shape)
    return box((cells + rng.random((3, rows))) * side / 32)


DATA, RANDOMS = wedge(1, 15_000), wedge(2, 40_000)
BOX = lognormal(3, 200, 12_000, 1)


def test_sound_randoms_pass():
    shuffled = RANDOMS.assign(distance=RNG(1).choice(DATA.distance, len(RANDOMS)))
    on_the_data = pd.concat([DATA] * 2).assign(distance=RNG(2).choice(DATA.distance, 30_000))
    for randoms in (RANDOMS, shuffled, on_the_data):
        assert not said(DATA, randoms)


def test_a_pattern_on_the_sky_that_the_randoms_lack():
    even_in_dec = RANDOMS.assign(dec=RNG(1).uniform(0, 70, len(RANDOMS)))
    says(r"footprints disagree: near and far .* sin\(Dec\)", DATA, even_in_dec)
    thin = [table.assign(distance=table.distance / 10 + 300) for table in (DATA, even_in_dec)]
    says("distributions on the sky disagree: .* Dec differ by up to (9|10|11)%", *thin)
    holed = [table.query("ra % 9 > 3 or dec % 9 > 3") for table in (DATA, RANDOMS)]
    share = says(r"footprints disagree: .* (\d+)% or more .* in holes", holed[0], RANDOMS)[1]
    assert 6 <= int(share) <= 13
    assert not said(*holed)


def test_sky_that_only_one_covers():
    pattern = r"(\d+)% of the randoms lie where there is no data, and (\d+)% of the data"
    randoms, data = says(pattern, DATA.query("ra > 138"), RANDOMS).groups()
    assert 14 <= int(randoms) <= 20 and data == "0"
    randoms, data = says(pattern, DATA, RANDOMS.query("ra > 138")).groups()
    assert 14 <= int(data) <= 20 and randoms == "0"


def test_distances_that_disagree():
    pattern = r"ranges of redshift or distance disagree: .*; (\d+)% of the (\w+) have"
    half = np.cbrt((150**3 + 300**3) / 2)
    assert says(pattern, wedge(3, 3000, far=half), RANDOMS).groups() == ("50", "randoms")
    assert says(pattern, DATA, wedge(4, 40_000, far=half)).groups() == ("50", "data")
    says("distance from 200 to 20[45]", DATA.query("not 200 < distance < 205"), RANDOMS)
    even = RANDOMS.assign(distance=RNG(1).uniform(150, 300, len(RANDOMS)))
    says("distributions in redshift or distance disagree: .* 1[5-8]%", DATA, even)


def test_a_cartesian_survey_is_tested_along_its_axes():
    randoms = box(RNG(1).uniform(0, 200, (3, 30_000)))
    assert not said(BOX, randoms)
    says(
        r"10% of the randoms have y from (39\.9|40).* to (59\.9|60)",
        BOX.query("not 40 < y < 60"),
        randoms,
    )


def test_weights_that_change_with_distance_belong_on_both():
    data, randoms = (table.assign(weight=table.distance / 200) for table in (DATA, RANDOMS))
    says(r"weights of data \(weight\) and randoms \(1\) .* --randoms-weight", data, RANDOMS)
    says(r"weights of data \(1\) and randoms \(weight\)", DATA, randoms)
    assert not said(data, randoms)


@pytest.mark.parametrize("completeness", ["0.8 + 0.2 * sin(ra / 9)", "150 / distance"])
def test_weights_that_make_up_for_missed_objects_pass(completeness):
    share = DATA.eval(completeness)
    assert not said(DATA.assign(weight=1 / share)[RNG(5).random(len(DATA)) < share], RANDOMS)


@pytest.mark.parametrize("start", [0, -100])
def test_a_box_of_the_wrong_size(start):
    points = BOX + start
    assert not said(points, box_size=200)
    says("fill only 9[56]% of the box's side of 210. The points span 200 x", points, box_size=210)
    says("only 50% of the box's side", points[:2000], box_size=400)
    low = 0.96 * start
    outside = ((points < low) | (points >= low + 192)).any(axis=1).sum()
    says(f" {outside:,} points .* outside the box .* --box-size", points, box_size=192)


def test_a_lost_part_of_a_box():
    says(r"z from 7[45] to 10[01] is empty, 1[23]%", BOX.query("z // 25 != 3"), box_size=200)
    even = box(RNG(1).uniform(0, 200, (3, 8000)))
    lost = even.query("x < 100 or y > 100 or z > 100")
    says("x from 100 to 200, y from 0 to 100, z from 0 to 100 is empty", lost, box_size=200)
    says("uniform box disagree along y", even.query("y > 100 or index % 2 == 0"), box_size=200)


def test_strongly_clustered_boxes_and_lattices_pass():
    rng = RNG(1)
    boxes = [lognormal(seed, 40, 4000, 2.5) for seed in range(4)]
    for clumps, size in [(3, 2), (10, 0.5), (30, 2), (100, 0.2)]:
        centres = rng.uniform(0, 40, (3, clumps)).repeat(3000 // clumps, axis=1)
        boxes.append(box(rng.normal(centres, size) % 40))
    boxes.append(box(np.indices((40,) * 3).reshape(3, -1) + 0.5))
    boxes.append(box(rng.integers(40, size=(3, 20_000))))  # many coincide
    boxes.append((BOX / 5).assign(z=rng.normal(BOX.z / 5, 0.4)))  # spilt by velocities
    assert not any(said(points, box_size=40) for points in boxes)


def test_repeated_rows_are_counted_across_files(tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "PICKED_ROWS", 5000)
    parts = DATA.query("ra < 170"), DATA.query("ra > 160")
    for number, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{number}.parquet", index=False)
    text = said(tmp_path / "?.parquet", RANDOMS)
    share = float(re.search(r"([\d.]+)% of the rows repeat", text)[1])
    assert share == pytest.approx(100 * (1 - len(DATA) / sum(map(len, parts))), abs=1)
    says("repeat .* --randoms-where", DATA, pd.concat([RANDOMS, RANDOMS[:4000]]))
    assert not said(pd.concat([DATA, DATA[:40]]), RANDOMS)


def test_the_data_as_randoms():
    for data, copy in [(DATA[:50], DATA[:50]), (RANDOMS, RANDOMS[::-1].astype("float32"))]:
        with pytest.raises(ck.ConkerError, match="are a copy of the data"):
            said(data, copy)
    says("are among the randoms", DATA, pd.concat([RANDOMS, DATA]))
    says("15,000 rows, .* only 4,000. Are the two swapped", Table.from_pandas(DATA), RANDOMS[:4000])


def test_one_column_for_two_axes():
    with pytest.raises(ck.ConkerError, match=r"y and z hold the same values in all 12,000 rows"):
        said(BOX.assign(z=BOX.y), box_size=200)
    with pytest.raises(ck.ConkerError, match=r"(?s)ra and dec hold the same .* --randoms-columns"):
        said(DATA, RANDOMS.assign(ra=RANDOMS.dec))


def test_velocities():
    moving = BOX[:400].assign(vx=RNG(1).normal(0, 600, 400))
    options = {"box_size": 200, "box_redshift": 0.5}
    assert not said(moving, velocity="vx", los="x", **options)
    says("along x, but moves the objects along z. Give --los x", moving, velocity="vx", **options)
    says(r"typically \d{3},\d{3}.* m/s", moving, velocity="1000 * vx", los="x", **options)


def test_the_axis_is_read_from_a_velocitys_name():
    data = evidence.Evidence("a", 1, "1", np.ones((4, 1)))
    along_x = ["VX", "v_x / 1000", "halo_vx", "vel_x", "x_velocity", "SubhaloVel[0]", "vx_kms"]
    others = ["vz", "v", "x", "vmax", "Velocity[2]", "vx * x / r + vz * z / r", "vlos"]
    assert [name for name in along_x + others if velocities.doubts(data, name, "z", str)] == along_x


@pytest.mark.parametrize("cells", [20, 70])
def test_a_maps_mean(cells):
    counts = np.histogramdd(BOX.values, cells, [(0, 200)] * 3)[0]
    density, mean = counts / counts.mean(), np.full(counts.shape, counts.mean())
    assert not said(map=density - 1) and not said(map=counts, expected=mean)
    says(r"has a mean of (1|0\.9).* --expected", map=density)
    says(r"is (9\d|10\d|11\d).* times lower than that of", map=counts, expected=100 * mean)
    says(r"has a mean of 0\.(3[01]|2[89])", map=RNG(1).normal(0.3, 1, counts.shape))


def test_the_second_tracer_is_tested_and_its_flags_are_named():
    second = {"cross": DATA.assign(weight=DATA.distance), "cross_randoms": RANDOMS}
    says("--cross-randoms-weight or --cross-weight", DATA[:300], RANDOMS[:900], **second)
    says("--cross-expected", map=np.zeros((8, 8, 8)), cross=np.ones((8, 8, 8)))


def test_a_cut_leaves_the_sample_even(monkeypatch):
    monkeypatch.setattr(spill, "DRAWN_ROWS", 3000)
    monkeypatch.setattr(tracers, "partition_rows", lambda resources: 2500)
    rows = box(RNG(1).uniform(0, 200, (3, 5000))).assign(good=1)
    padded = pd.concat([rows, rows.query("x < 100").assign(good=0)]).sort_values("x")
    assert not said(padded, where="good > 0", box_size=200)


def test_warnings_are_kept_and_repeated_with_the_fields(tmp_path):
    for _ in range(2):
        with pytest.warns(ck.ConkerWarning, match="is empty"):
            result = ck.run(BOX.query("x // 50 != 1"), box_size=200, out=tmp_path, **GRID)
        assert "is empty" in json.loads(result.attrs["warnings"])[0]


def test_our_own_mocks_and_a_null_test_pass(tmp_path):
    files = ck.mock(tmp_path, galaxies=8000, randoms=30_000, ra=(0, 20), dec=(0, 15), count=3)
    assert not any(said(path, files.randoms) for path in files.galaxies)
    ck.null_test(randoms=files.randoms, size=5000, dry_run=True, strict=True, **GRID)


@pytest.mark.filterwarnings("ignore:2 mocks are too few")
def test_each_mock_is_tested_against_the_shared_randoms(tmp_path):
    for name, mock in {"good": DATA[:3000], "shallow": wedge(3, 3000, far=250)}.items():
        mock.to_parquet(tmp_path / f"{name}.parquet")
    with pytest.warns(ck.ConkerWarning, match=r"^shallow\S*: The ranges"):
        ck.ensemble(tmp_path / "*.parquet", randoms=RANDOMS, **GRID)


def test_cmass_south(shared):
    folder = shared / "boss-cmass-south"
    data, randoms = (Table.read(folder / f"{name}.fits") for name in ("galaxies", "randoms"))
    assert not said(data, randoms, weight="WEIGHT_SYSTOT")
    wider = said(data, folder / "dr12S_randoms.fits", weight="WEIGHT_SYSTOT", randoms_weight="1")
    sky, depth = wider.splitlines()
    assert re.match(r"The footprints disagree: 2\d% of the randoms lie where there is no data", sky)
    assert "the data lie at 1203 to 1540 Mpc/h" in depth
    for table in (data, randoms):
        table["FKP"] = 1 / (1 + np.interp(table["Z"], [0.45, 0.51, 0.6], [2.2, 4, 2]))
    weight = "WEIGHT_SYSTOT * FKP"
    assert not said(data, randoms, weight=weight, randoms_weight="FKP")
    says("weights of data .* --randoms-weight", data, randoms, weight=weight, randoms_weight="1")


@pytest.mark.parametrize("scale", [1 / 200, 1e-3, 1e-6])
def test_positions_in_a_far_larger_unit(scale):
    says("fill only 0% of the box's side of 200", BOX * scale, box_size=200)
    assert "The ranges disagree" in said(BOX * scale, box(RNG(1).uniform(0, 200, (3, 30_000))))

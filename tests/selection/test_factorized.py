"""Factorised randoms against dense random catalogs and closed forms."""

import json
import re

import numpy as np
import pytest
import xarray as xr
from astropy.cosmology import FlatLambdaCDM
from ducc0.healpix import Healpix_Base
from oracles import assert_close, survey

import conker_dask as ck
from conker_dask.mapping import tracers

COSMOLOGY = FlatLambdaCDM(100, 0.307)
SKY = Healpix_Base(64, "RING")
THETA, PHI = SKY.pix2ang(np.arange(SKY.npix())).T
RA, DEC = (np.degrees(PHI) + 180) % 360 - 180, 90 - np.degrees(THETA)
FOOTPRINT = ((abs(RA) < 15) & (abs(DEC - 30) < 12) & (np.hypot(RA - 4, DEC - 28) > 3)) * np.where(
    RA > -5, 1, 0.6
)
NEAR, FAR, CELL = 150, 230, 8


def draw(seed, rows, footprint=FOOTPRINT, near=NEAR, far=FAR):
    """Unclustered points in the footprint, evenly spread in distance."""
    rng = np.random.default_rng(seed)
    parents = SKY.ring2nest(rng.choice(len(footprint), rows, p=footprint / footprint.sum()))
    vectors = Healpix_Base(64 * 2**10, "NEST").pix2vec(
        parents * 4**10 + rng.integers(4**10, size=rows)
    )
    return dict(zip("xyz", vectors.T * rng.uniform(near, far, rows), strict=True))


def joined(*catalogs):
    return {name: np.concatenate([c[name] for c in catalogs]) for name in catalogs[0]}


def shares(data, randoms=None, **options):
    field = ck.paint(data, randoms, cell_size=CELL, **options).R.compute().astype(float)
    return field / field.sum()


def misfit(field, truth):
    """The share of the weight that lies in the wrong cells."""
    field, truth = xr.align(field, truth, join="outer", fill_value=0)
    return float(abs(field - truth).sum() / 2)


@pytest.fixture(scope="module")
def dense():
    return draw(1, 2_000_000)


@pytest.fixture(scope="module")
def truth(dense):
    return shares(draw(2, 10), dense)


def test_a_footprint_agrees_with_a_very_dense_catalog_up_to_its_edges(truth):
    field = shares(draw(2, 100_000), footprint=FOOTPRINT)
    assert misfit(field, truth) < 0.025
    field, truth = xr.align(field, truth, join="outer", fill_value=0)
    radius = np.sqrt(field.X**2 + field.Y**2 + field.Z**2)
    fill = (truth * radius**2 / (truth * radius**2).quantile(0.99)).values
    for low, high in [(0.03, 0.2), (0.2, 0.4), (0.4, 0.8)]:
        cut = (fill > low) & (fill <= high)
        assert field.values[cut].sum() == pytest.approx(truth.values[cut].sum(), rel=0.03)


def test_factorising_sparse_randoms_brings_them_nearer_to_the_truth(truth):
    data, sparse = draw(2, 10), draw(3, 20_000)
    assert misfit(shares(data, sparse, factorize=True), truth) < 0.5 * misfit(
        shares(data, sparse), truth
    )


@pytest.mark.filterwarnings("ignore:.*too few to factorise")
def test_xi2_scatters_less_than_with_the_sparse_randoms():
    data, options = draw(2, 4000), {"cell_size": CELL, "edges": "16:64:8", "order": 2}
    suite = [draw(seed, 4000) for seed in range(10, 16)]
    plain, smooth = (
        np.std([ck.run(data, randoms=r, factorize=f, **options).xi2 for r in suite], axis=0).mean()
        for f in (False, True)
    )
    assert smooth < 0.8 * plain


def test_a_constant_density_fills_every_cell_alike():
    table = {"z_low": [0.0], "z_high": [0.03], "nbar": [3e-4]}
    field = shares(draw(1, 10, near=20, far=60), footprint=np.ones(12), nz=table)
    radius, far = np.sqrt(field.X**2 + field.Y**2 + field.Z**2), COSMOLOGY.comoving_distance(0.03)
    inside = field.values[(radius < far.value - CELL).values]
    np.testing.assert_allclose(inside, CELL**3 / (4 / 3 * np.pi * far.value**3), rtol=0.01)
    assert np.ptp(inside) == 0


def test_the_forms_of_an_nz_table_agree_and_where_cuts_them(tmp_path):
    z = np.linspace(0.04, 0.09, 200)
    density = np.exp(-(((z - 0.06) / 0.02) ** 2))
    per_redshift = density * COSMOLOGY.differential_comoving_volume(z).value
    rows = np.transpose([z, z - np.diff(z)[0] / 2, z + np.diff(z)[0] / 2, density, 1 / density])
    np.savetxt(
        tmp_path / "nz.txt",
        rows,
        header="effective area: 1\nzcen zlow zhigh nbar wfkp",
        encoding="utf-16",
    )
    data = survey(1, 50, (-9, 9), (20, 25), (0.05, 0.08))
    options = {"footprint": FOOTPRINT, "where": "0.05 < redshift < 0.08 and weight > 0"}
    first = shares(data, nz={"z": z, "nbar": density}, **options)
    for table in ({"z": z, "dN/dz": per_redshift}, tmp_path / "nz.txt"):
        assert misfit(shares(data, nz=table, **options), first) < 0.005
    radius = np.sqrt(first.X**2 + first.Y**2 + first.Z**2).values[first.values > 0]
    ends = COSMOLOGY.comoving_distance([0.05, 0.08]).value
    np.testing.assert_allclose([radius.min(), radius.max()], ends, atol=CELL)


@pytest.mark.filterwarnings("ignore:The ranges disagree")
def test_each_region_keeps_its_own_depth_and_weight():
    east = RA > 0
    points = joined(
        draw(1, 600_000, FOOTPRINT * east), draw(2, 200_000, FOOTPRINT * ~east, 120, 170)
    )
    truth = shares(draw(2, 10), points)
    for options in ({"randoms": points, "factorize": True}, {"footprint": FOOTPRINT}):
        assert misfit(shares(points, nz_regions=east * 5 + 2, **options), truth) < 0.04
        assert misfit(shares(points, **options), truth) > 0.2


def test_weights_enter_the_radial_factor_and_the_sum():
    data = draw(2, 50_000)
    data["weight"] = 1 + 3.0 * (np.linalg.norm(list(data.values()), axis=0) > 190)
    fields = ck.paint(data, footprint=FOOTPRINT, cell_size=CELL, self_pairs="remove").compute()
    assert fields.R.astype(float).sum() == pytest.approx(data["weight"].sum(), rel=1e-6)
    far = fields.X**2 + fields.Y**2 + fields.Z**2 > 190**2
    assert fields.R.where(far).sum() == pytest.approx(float(fields.D.where(far).sum()), rel=0.01)
    assert not fields.R_pow2.any()
    assert fields.N_pow2.sum() == pytest.approx((data["weight"] ** 2).sum(), rel=1e-5)


def test_resources_and_partitions_change_nothing(monkeypatch):
    data, randoms = survey(1, 300), survey(2, 5000)
    first = ck.paint(data, randoms, factorize=True, threads=1).R.compute()
    monkeypatch.setattr(tracers, "partition_rows", lambda resources: 700)
    second = ck.paint(data, randoms, factorize=True, threads=3, memory="4GB").R.compute()
    xr.testing.assert_allclose(first, second, rtol=1e-6, atol=0)


@pytest.mark.parametrize("factorize", [False, True])
def test_painted_randoms_serve_other_data(factorize, tmp_path):
    randoms, options = survey(2, 900), {"factorize": factorize, "self_pairs": "remove"}
    ck.paint(survey(3, 100), randoms, store=tmp_path / "painted", **options)
    direct, reused = (
        ck.run(survey(1, 300), randoms=source, edges=[5, 12, 20], **options)
        for source in (randoms, tmp_path / "painted")
    )
    assert_close(reused.xi3, direct.xi3)
    with pytest.raises(ck.ConkerError, match=r"painted with cell_size 5\.0, and this run has 4"):
        ck.paint(survey(1, 300), tmp_path / "painted", cell_size=4)


def test_a_footprint_is_painted_without_data(tmp_path):
    from conker_dask.mapping.fields import read_tracer
    from conker_dask.pipeline.settings import Settings
    from conker_dask.pipeline.stage_values import catalog_of, space_of
    from conker_dask.runtime.location import Location
    from conker_dask.runtime.resources import Resources

    options = {"footprint": FOOTPRINT, "nz": {"z": [0.05, 0.08], "nbar": [2.0, 1.0]}}
    resources = Resources.detect(None, None)
    settings = Settings.of(cell_size=CELL, **options)
    tracer = tracers.catalog_tracer(catalog_of(settings), space_of(settings), resources, None)
    alone = read_tracer(tracer, Location.of(tmp_path / "painted"), resources).paint(resources)
    assert not alone.D.any()
    assert misfit(shares(draw(1, 50), alone), shares(draw(1, 50), **options)) < 1e-6


def test_a_footprint_is_cut_to_a_region():
    data = survey(1, 300, (-5, 0), (33, 40), (0.05, 0.08))
    whole = (FOOTPRINT > 0) * (RA > -6) * (RA < 9) * (DEC > 25)
    expected = shares(data, footprint=whole)
    for cut in (
        {"footprint_where": "-6 < RA < 9 and DEC > 25"},
        {"footprint_where": "(RA > 354 or RA < 9) and DEC > 25"},
        {"where": "(ra > 354 or ra < 9) and dec > 25 and redshift > 0"},
    ):
        assert misfit(shares(data, footprint=FOOTPRINT > 0, **cut), expected) < 0.03
    assert misfit(shares(data, footprint=FOOTPRINT > 0), expected) > 0.4


def test_a_cut_in_radians_is_applied_to_the_footprint_in_radians():
    data = survey(1, 300, (355, 359), (33, 40), (0.05, 0.08))
    in_radians = data | {name: np.radians(data[name]) for name in ("ra", "dec")}
    field = shares(in_radians, footprint=FOOTPRINT, angle_unit="rad", where="dec > 0.5")
    assert misfit(field, shares(data, footprint=FOOTPRINT, where="dec > 28.6479")) < 1e-6


def test_the_noise_of_few_randoms_is_as_large_as_the_warning_says():
    options = {"cell_size": 4, "edges": [14, 18], "order": 2, "factorize": True}
    with pytest.warns(ck.ConkerWarning, match="too few to factorise") as caught:
        result = ck.run(draw(2, 30_000, far=400), randoms=draw(3, 600, far=400), **options)
    (said,) = (re.search(r"adds about (\S+) to xi2 at 16 ", str(w.message))[1] for w in caught)
    assert result.xi2.item() == pytest.approx(float(said), rel=0.3)  # for unclustered data


def test_the_sky_tables_are_in_the_memory_plan():
    far = {"z_low": [0.999], "z_high": [1.0], "nbar": [1.0]}
    options = {"footprint": FOOTPRINT, "nz": far, "cell_size": 2, "edges": [2, 4], "dry_run": True}
    with pytest.raises(ck.ConkerError, match=r"(?s)for the sky tables .* raise --cell-size"):
        ck.run(draw(1, 10), memory="370MB", **options)


@pytest.mark.filterwarnings("ignore:The footprints disagree")
def test_data_outside_the_footprint_are_reported():
    data = joined(draw(1, 950), draw(2, 50, 1.0 * (np.hypot(RA - 4, DEC - 28) < 2)))
    with pytest.warns(ck.ConkerWarning, match=r"5\.0% of the data lie outside the footprint"):
        ck.paint(data, footprint=FOOTPRINT, cell_size=CELL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"footprint": None, "factorize": True}, "needs randoms"),
        ({"footprint": -FOOTPRINT}, "finite and not negative"),
        ({"footprint_where": "DEC < 0"}, "no pixel above zero where DEC < 0"),
        ({"footprint_where": "Z > 0.4"}, "it names Z"),
        ({"nz": {"z": [0.1, 0.2], "count": [1, 2]}}, "cannot tell its redshifts and densities"),
        (
            {"nz": {"z": [0.1, 0.2], "nbar": [1, np.nan]}},
            "column nbar has 1 of 2 values .* nan in row 2",
        ),
        ({"nz": {"z": [0.1, 0.2], "nbar": [0, 0]}}, "nowhere above zero"),
        ({"nz": {"z": [0.1, 0.2], "nbar": [1, 1]}, "nz_regions": RA > 0}, "1 columns .* 2 regions"),
        ({"nz_regions": np.where(RA > 0, 1, -1)}, "has no region at RA"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ck.ConkerError, match=message):
        ck.paint(draw(1, 100), **{"footprint": FOOTPRINT, "cell_size": CELL} | options)


@pytest.mark.filterwarnings("ignore:The footprints disagree")
@pytest.mark.slow
def test_cmass_south_shows_the_bao_peak_with_its_mask_alone(shared):
    folder = shared / "boss-cmass-south"
    options = {"weight": "WEIGHT_SYSTOT", "edges": [20, 30, *range(80, 150, 10)], "order": 2}
    options |= {"footprint": folder / "DR12v5_CMASS_South_mask.fits"}
    options |= {"footprint_where": "-25 < RA < 28 and DEC > -6"}
    result = ck.run(folder / "galaxies.fits", **options)
    bump = result.xi2 * result.s1**2
    assert bump.sel(s1=slice(80, 140)).idxmax() in (95, 105)
    assert bump.sel(s1=95) > 1.2 * bump.sel(s1=85) and bump.sel(s1=105) > 1.5 * bump.sel(s1=125)
    catalog_randoms = np.loadtxt(folder / "xi2_pair_counts.txt")[:, 3]
    assert np.abs(result.xi2[2:] - catalog_randoms[6:]).max() < 1e-3
    (doubt,) = json.loads(result.attrs["warnings"])
    assert "share a pattern on the sky" in doubt and "veto holes" in doubt
    # The excess at 20 to 30 is the mask's: the survey's randoms, which have the holes, show it too.
    options |= {"weight": "1", "edges": [20, 30], "cell_size": 10}
    holes = ck.run(folder / "randoms.fits", **options).xi2.item()
    assert result.xi2[0].item() - catalog_randoms[0] == pytest.approx(holes, rel=0.2)

"""What is finished is not done again. Work is counted by the files written and tasks run."""

import numpy as np
import pytest
from small_run import RICH, assert_same

import conker_dask as ck

SPILL, FIELD, RADIUS = r"\.scratch/.*\.bin$", r"fields.zarr/[DRN]/c\.", r"cube.zarr/[WB]/c\."
SUM = r"sums/.*\.npz$"


def assert_shared_out(pattern, killed, resumed, total):
    before, after = killed.wrote(pattern), resumed.wrote(pattern)
    assert killed.status == -9
    assert before
    assert after
    assert not set(before) & set(after)
    assert len(before) + len(after) == total


def test_a_finished_run_is_not_redone(conker, finished, expected):
    again = conker(ok=True, memory="1GB", threads=2)
    assert not again.transforms
    assert not again.wrote(f"({SPILL}|\\.zarr/|{SUM})")
    assert_same(finished, expected)


@pytest.mark.parametrize("resources", [{}, {"memory": "1GB", "threads": 2}])
@pytest.mark.parametrize("pattern", [SPILL, RADIUS, SUM])
def test_partitions_radii_and_tiles_are_made_once(
    conker, out, first_run, expected, pattern, resources
):
    killed = conker(harm="SIGKILL", at=f"^os.rename .*{pattern}", nth=3)
    resumed = conker(ok=True, **resources)
    assert_shared_out(pattern, killed, resumed, len(first_run[1].wrote(pattern)))
    assert_same(out, expected)


def test_tiles_without_a_cube_survive_more_memory(conker, out, first_run, expected):
    killed = conker(no_cube=True, harm="SIGKILL", at=f"^os.rename .*{SUM}", nth=3)
    resumed = conker(no_cube=True, ok=True, memory="1GB", threads=2)
    assert_shared_out(SUM, killed, resumed, len(first_run[1].wrote(SUM)))
    assert resumed.transforms == first_run[1].transforms - 3
    assert_same(out, expected)


def test_less_memory_recuts_the_tiles_or_says_what_it_needs(conker, out, expected):
    roomy = {"memory": "1GB", "harm": "SIGKILL", "at": f"^os.rename .*{SUM}", "nth": 1}
    conker(no_cube=True, **roomy)
    conker(no_cube=True, ok=True)
    assert_same(out, expected)
    conker(**roomy | {"at": f"^os.rename .*{RADIUS}"})
    conker().refused("stored cube", "Raise --memory to")


def test_painted_slabs_are_made_once(conker, out):
    fine = {"cell_size": 1.9, "edges": [2, 4], "order": 2, "no_cube": True, "memory": "420MB"}
    killed = conker(harm="SIGKILL", at=f"^os.rename .*{FIELD}", nth=3, **fine)
    resumed = conker(ok=True, **fine)
    assert not resumed.wrote(SPILL)
    assert_shared_out(FIELD, killed, resumed, len(list(out.glob("fields.zarr/[DRN]/c.*"))))
    fields = ck.open_fields(out / "fields.zarr")
    assert float(fields["D"].sum()) == pytest.approx(fields.attrs["weight_sum"])


@pytest.mark.filterwarnings("ignore:3 jackknife regions")
def test_jackknife_multipoles_and_self_pairs_resume(conker, out, tiled):
    options = RICH | {"memory": tiled["memory"] + 500_000}
    killed = conker(harm="SIGKILL", at=f"^os.rename .*{SUM}", nth=5, **options)
    resumed = conker(ok=True, **RICH, memory="1GB")
    assert_shared_out(SUM, killed, resumed, len(list(out.glob(".conker/sums/*/*.npz"))))
    assert len(resumed.matching("^task recall")) == 5
    assert_same(out, ck.run(**tiled | RICH | {"memory": None}))


def test_another_order_reuses_the_cube(conker, finished, expected):
    higher = conker(ok=True, order=4, diagonal=5)
    assert not higher.transforms
    assert not higher.wrote(r"\.zarr/")
    result = ck.open_result(finished)
    assert {"xi4", "xi5_diag"} <= set(result)
    np.testing.assert_allclose(result["xi3"], expected["xi3"], rtol=1e-9)
    (earlier,) = finished.glob("earlier/*/result.nc")
    assert_same(earlier, expected)
    conker(ok=True, order=2)
    assert [path.name for path in finished.glob("*.csv")] == ["xi2.csv"]


def test_other_edges_reuse_the_fields_and_keep_the_old_work(conker, finished, expected):
    other = conker(ok=True, edges=[10, 15])
    assert not other.wrote("fields.zarr")
    np.testing.assert_allclose(ck.open_result(finished)["xi2"], expected["xi2"][1:], rtol=1e-4)
    (cube,), (result,) = (finished.glob(f"earlier/*/{n}") for n in ("cube.zarr", "result.nc"))
    assert_same(result, expected)
    assert_same(ck.correlate(ck.open_cube(cube)).compute(), expected)
    back = conker(ok=True, order=4)
    assert not back.transforms
    assert ck.open_cube(finished / "cube.zarr").sizes["radius"] == 2


def test_a_cube_can_be_added_later(conker, out, expected):
    conker(ok=True, no_cube=True)
    assert not conker(ok=True).wrote(SUM)
    assert_same(ck.correlate(ck.open_cube(out / "cube.zarr")).compute(), expected)


def test_multipoles_and_self_pairs_can_be_added_to_a_stored_cube(finished, tiled):
    options = tiled | {"memory": None, "ells": [0, 1], "self_pairs": "remove"}
    before = {path: path.stat().st_mtime_ns for path in finished.glob("cube.zarr/*/c.*")}
    assert_same(ck.run(**options, out=finished), ck.run(**options))
    assert {path: path.stat().st_mtime_ns for path in before} == before

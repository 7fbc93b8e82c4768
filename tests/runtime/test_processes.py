"""A real cluster of processes gives the numbers of local threads."""

import json
import os
import pickle
import re
import signal
import socket
from contextlib import suppress

import numpy as np
import oracles
import pytest
import small_run
from distributed import WorkerPlugin
from small_run import EDGES, RICH, assert_same, command

import conker_dask as ck
from conker_dask import cli

pytestmark = pytest.mark.filterwarnings("ignore:3 jackknife regions")


@pytest.fixture(scope="session")
def rich(options):
    return ck.run(**options | RICH)


@pytest.fixture(scope="session")
def fields(options):
    return ck.paint(options["data"], options["randoms"])


@pytest.fixture
def tight(client, fields):
    """Memory for a third of the grid."""
    return small_run.memory_for(3, fields=fields)


def executed(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_a_run_uses_every_worker_and_agrees(expected, client, options, tight, tmp_path):
    before = executed(client)
    assert_same(ck.run(**options, out=tmp_path, memory=tight), expected)
    assert all(count > before[worker] for worker, count in executed(client).items())
    assert_same(ck.correlate(ck.open_cube(tmp_path / "cube.zarr")).compute(), expected)


def test_jackknife_multipoles_and_self_pairs_agree(rich, client, options, tmp_path):
    result = ck.run(**options | RICH, out=tmp_path)
    assert_same(result, rich)
    oracles.assert_close(result["xi2_error"], rich["xi2_error"], 1e-4)
    fields = ck.paint(options["data"], options["randoms"], self_pairs="remove")
    cube = ck.convolve(fields, edges=EDGES, ells=RICH["ells"])
    assert_same(ck.correlate(cube, **RICH).compute(), rich)


def test_lazy_and_persisted_cubes_agree(expected, client, options, tight):
    fields = ck.paint(*(ck.read_catalog(options[role]) for role in ("data", "randoms")))
    cube = ck.convolve(fields, edges=EDGES, memory=tight)
    assert_same(ck.correlate(cube).compute(), expected)
    assert_same(ck.correlate(cube.persist()).compute(), expected)
    assert_same(ck.correlate(ck.convolve(fields.persist(), edges=EDGES)).compute(), expected)


def test_catalogs_in_memory_and_in_dataframes_agree(expected, client, options):
    randoms = ck.read_catalog(options["randoms"])
    result = ck.run(small_run.catalogs()[0], randoms=randoms[randoms.weight > 0], edges=EDGES)
    assert_same(result, expected)


def test_a_worker_killed_mid_run(expected, client, options, fields, tmp_path):
    out, tight = tmp_path / "run", small_run.memory_for(8, fields=fields)

    class DieOnce(WorkerPlugin):  # defined here, so that it travels by value
        def transition(self, key, start, finish, **_):
            name = key[0] if finish == "executing" else ""
            if name.startswith("record"):
                with open(tmp_path / "units", "a") as log:
                    log.write(".")
            if name.startswith("shell") and len(list(out.glob(".conker/sums/*/*.npz"))) >= 10:
                with suppress(FileExistsError):
                    (tmp_path / "killed").mkdir()
                    os.kill(os.getpid(), signal.SIGKILL)

    before = set(client.nthreads())
    client.register_plugin(DieOnce(), name="die")
    try:
        result = ck.run(**options, out=out, memory=tight)
    finally:
        client.unregister_worker_plugin("die")
    assert before - set(client.nthreads())
    assert_same(result, expected)
    assert_same(ck.correlate(ck.open_cube(out / "cube.zarr")).compute(), expected)
    # Only the units under way may be done twice, not the five that the dead worker had summed.
    units = len(list(out.glob(".conker/sums/*/*.npz")))
    assert units <= len((tmp_path / "units").read_text()) < units + 5


@pytest.mark.filterwarnings("ignore::conker_dask.ConkerWarning")
def test_graphs_carry_no_arrays(client, options, tmp_path, monkeypatch):
    """A hundred times the rows, on eight times the cells, travel in as few bytes."""
    sizes, get = [], client.get

    def measured(graph, *args, **kwargs):
        if "regions" not in str(list(graph)):  # they are cut from a coarse grid of bounded size
            sizes[-1].append(len(pickle.dumps(graph)) / len(graph))
        return get(graph, *args, **kwargs)

    monkeypatch.setattr(client, "get", measured)
    for rows, cell_size in ((2000, 5), (200_000, 2.5)):
        sizes.append([])
        settings = {"cell_size": cell_size, "jackknife": 8}
        for seed, role in enumerate(("data", "randoms")):
            settings[role] = tmp_path / f"{role}{rows}.npz"
            np.savez(settings[role], **oracles.points(seed, rows, small_run.SIDES))
        ck.run(**options | settings, out=tmp_path / str(rows))
    assert len(sizes[0]) >= 4
    assert max(sizes[1]) < 1.5 * max(sizes[0]) < 20_000


@pytest.mark.parametrize("kind", ["address", "file"])
def test_the_scheduler_flag(expected, cluster, options, tmp_path, capsys, kind):
    file = tmp_path / "scheduler.json"
    file.write_text(json.dumps({"type": "Scheduler", "address": cluster.scheduler_address}))
    scheduler = file if kind == "file" else cluster.scheduler_address
    before = cluster.scheduler.n_tasks
    assert cli.call(command(options | {"out": tmp_path / "run", "scheduler": scheduler})) == 0
    assert cluster.scheduler.n_tasks > before
    assert f"Dashboard: {cluster.dashboard_link}" in capsys.readouterr().out
    assert_same(tmp_path / "run", expected)


def test_the_workers_flag(expected, options, tmp_path, capsys):
    assert cli.call(command(options | {"out": tmp_path, "workers": 1})) == 0
    assert re.search(r"Dashboard: http://127\.0\.0\.1:\d+/status", capsys.readouterr().out)
    assert_same(tmp_path, expected)


def test_a_scheduler_that_is_not_there(options, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cli.cluster, "CONNECT_SECONDS", 0.3)
    (tmp_path / "empty.json").touch()
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for scheduler, words in {
            f"tcp://127.0.0.1:{closed.getsockname()[1]}": "Cannot reach the scheduler",
            tmp_path / "absent.json": "neither a file nor an address",
            tmp_path / "empty.json": "holds no scheduler address",
        }.items():
            assert cli.call(command(options | {"out": tmp_path / "run", "scheduler": scheduler}))
            assert words in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_workers_that_cannot_see_an_input_or_the_store(client, options, folder, tmp_path):
    """Each process has its own memory://, as each node has its own local disk."""
    import fsspec

    memory = fsspec.filesystem("memory")
    memory.pipe("/here/data.parquet", (folder / "data.parquet").read_bytes())
    try:
        with pytest.raises(ck.ConkerError, match=r"Worker tcp.* cannot see memory.*data\.parquet"):
            ck.run(**options | {"data": "memory://here/data.parquet"}, out=tmp_path / "run")
        assert not (tmp_path / "run").exists()
        with pytest.raises(ck.ConkerError, match=r"cannot see memory://here/run/fields\.zarr"):
            ck.run(**options, out="memory://here/run")
    finally:
        memory.rm("/here", recursive=True)


def test_a_workers_refusal_reaches_the_user(client, options, tmp_path):
    fields = ck.paint(options["data"], options["randoms"], store=tmp_path / "fields.zarr")
    (tmp_path / "fields.zarr/N/c.0.0.0").unlink()
    with pytest.raises(ck.ConkerError, match=r"N/c\.0\.0\.0 is missing"):
        ck.convolve(fields, edges=EDGES, store=tmp_path / "cube.zarr")


def test_a_worker_of_another_release_is_named(client, options):
    def pretend(version):
        from conker_dask.runtime import workers

        workers.conker_dask.__version__ = version
        workers._release.cache_clear()

    odd = min(client.nthreads())
    client.run(pretend, "99.0", workers=[odd])
    try:
        with pytest.raises(
            ck.ConkerError, match=rf"{odd} has conker-dask 99\.0.* {ck.__version__}"
        ):
            ck.run(**options)
    finally:
        client.run(pretend, ck.__version__)

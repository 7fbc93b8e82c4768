import logging
import os

import pytest
import small_run

import conker_dask as ck
from conker_dask.inputs.files import remove_copies

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # for good, and for the workers too


@pytest.fixture(scope="session")
def bucket():
    """The URL of a bucket on a local S3 server, with the environment that leads to it."""
    server_module = pytest.importorskip("moto.server")
    s3fs = pytest.importorskip("s3fs")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = server_module.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        s3fs.S3FileSystem().mkdir("survey")
        yield "s3://survey"
        remove_copies()  # left to the exit, this would look for S3 without these settings
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on loopback. No client is active unless a test asks for one."""
    import dask
    from distributed import LocalCluster

    # Left on, these monitors take CPU time from every later test.
    quiet = {
        "worker.profile.enabled": False,
        "worker.memory.monitor-interval": "2s",
        "admin.tick.interval": "500ms",
        "admin.system-monitor.interval": "5s",
        "admin.system-monitor.gil.enabled": False,
        "scheduler.active-memory-manager.start": False,
    }
    with dask.config.set({f"distributed.{k}": v for k, v in quiet.items()}):
        started = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="2GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
    with started:
        yield started


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    return small_run.write_catalogs(tmp_path_factory.mktemp("catalogs"))


@pytest.fixture(scope="session")
def options(folder):
    return small_run.settings(folder)


@pytest.fixture(scope="session")
def expected(options):
    """From local threads: as a session's fixture, it is made before any client."""
    return ck.run(**options)

"""Rehearse a cluster and its faults on one Linux machine.

    python deploy/rehearsal.py                        # every fault, on both kinds of storage
    python deploy/rehearsal.py none kill --storage s3

A scheduler, three workers and a client each get namespaces of their own: an address, a host name,
process numbers, a temporary folder, a working directory and a wrong clock. Only a private bridge
joins them, with no way out. Each run must give the numbers of a plain run on threads.

It needs `unshare`, `nsenter` and `ip`, but no privileges. S3 needs s3fs and moto[server].
The exit status is 77 where namespaces are not allowed.
"""

from __future__ import annotations

import argparse
import logging
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import conker_dask as ck

PRIVATE = [
    "unshare",
    "--net",
    "--mount",
    "--uts",
    "--pid",
    "--fork",
    "--mount-proc",
    "--kill-child",
]
NET = "10.77.0"
SCHEDULER = f"tcp://{NET}.2:8786"
S3 = {
    "AWS_ENDPOINT_URL": f"http://{NET}.1:9000",
    "AWS_ACCESS_KEY_ID": "rehearsal",
    "AWS_SECRET_ACCESS_KEY": "rehearsal",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
QUIET = {  # Dask's monitors would keep idle hosts busy
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
    "OPENBLAS_NUM_THREADS": "1",
}
SETTINGS = {"edges": "10:40:10", "jackknife": 12, "weight": "weight"}
TASKS = {"reading": "map", "mapping": "paint", "convolution": "shell", "summation": "sum"}
TOLERANCE = 1e-5
NOT_ALLOWED = 77


def until(condition: Callable[[], Any], seconds: float = 900) -> Any:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        require(time.monotonic() < deadline, f"Nothing happened for {seconds} s.")
        time.sleep(0.05)
    return value


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise RuntimeError(problem)


def ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


class Host:
    """A set of namespaces, in which one program runs at a time."""

    def __init__(self, name: str, number: int, work: Path) -> None:
        self.name, self.address, self.work = name, f"{NET}.{number}", work
        self.home, self.log = work / "local" / name, work / f"{name}.log"
        holder = psutil.Popen([*PRIVATE, "sleep", "infinity"])
        (first,) = until(holder.children)
        until(lambda: first.name() == "sleep")
        self.enter = ["nsenter", "-t", str(first.pid), "--net", "--mount", "--uts", "--pid"]
        ip(f"link add name {name} type veth peer name eth0 netns {first.pid}")
        ip(f"link set dev {name} master cluster up")
        # Namespaces share the time of day, so each Python is told a wrong one.
        clock = f"import time; time.time = lambda now=time.time: now() + {60 * (number - 4)}"
        self.shell(
            f"hostname {name}; ip link set lo up; ip link set eth0 up;"
            f"ip address add {self.address}/24 dev eth0;"
            'mount -t tmpfs -o size=64m local "$WORK/local"; mkdir "$HOME";'
            f'echo "{clock}" > "$HOME/sitecustomize.py"'
        )
        self.process: Any = None

    def _environment(self, *code: Path) -> dict[str, str]:
        path = os.pathsep.join(map(str, [self.home, *code, os.environ["PYTHONPATH"]]))
        own = {"HOME": self.home, "TMPDIR": self.home, "WORK": self.work, "PYTHONPATH": path}
        return os.environ | {k: str(v) for k, v in own.items()} | {"TZ": f"UTC{self.address[-1]}"}

    def shell(self, script: str) -> None:
        subprocess.run([*self.enter, "sh", "-ec", script], env=self._environment(), check=True)

    def start(
        self, *words: object, within: Path | None = None, code: tuple[Path, ...] = ()
    ) -> None:
        """`python -m` with these words, and with the packages in `code` before all others."""
        command = ["env", "-C", within or self.home, sys.executable, "-m", *words]
        with self.log.open("w") as log:
            self.process = psutil.Popen(
                [*self.enter, *map(str, command)],
                env=self._environment(*code),
                stdout=log,
                stderr=log,
            )

    @property
    def is_running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    @property
    def is_frozen(self) -> bool:
        return self.is_running and self.process.status() == psutil.STATUS_STOPPED

    def thaw(self) -> None:
        self.process.send_signal(signal.SIGCONT)  # nsenter stops and goes on with its child

    def kill(self) -> None:
        with suppress(psutil.NoSuchProcess):
            if self.is_running:
                for process in until(lambda: self.process.children(recursive=True)):
                    process.kill()
                self.thaw()
                self.process.wait()

    def share(self, *, visible: bool) -> None:
        self.shell(
            'while mountpoint -q "$WORK/shared"; do umount -l "$WORK/shared"; done;'
            + 'mount -t tmpfs -o ro nothing "$WORK/shared"' * (not visible)
        )


class ObjectStore:
    """An S3 server on the bridge, which can be made slow and unreliable."""

    def __init__(self) -> None:
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        self.app, self.chance = create_backend_app("s3"), random.Random(0)
        self.delay, self.share_refused, self.refused = 0.0, 0.0, 0
        server = make_server(f"{NET}.1", 9000, self, threaded=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()

    def __call__(self, request: dict[str, Any], respond: Any) -> Any:
        time.sleep(self.delay * self.chance.expovariate(1))
        if self.chance.random() >= self.share_refused:
            return self.app(request, respond)
        self.refused += 1
        respond("503 Slow Down", [("Content-Type", "application/xml")])
        return [b"<Error><Code>SlowDown</Code><Message>Slow down.</Message></Error>"]


class Cluster:
    def __init__(self, work: Path) -> None:
        ip("link set lo up")
        ip("link add name cluster type bridge")
        ip(f"address add {NET}.1/24 dev cluster")
        ip("link set dev cluster up")
        self.work, self.shared = work, work / "shared"
        for folder in (self.shared, work / "local"):
            folder.mkdir()
        names = ["scheduler", "client", "worker1", "worker2", "worker3"]
        self.hosts = [Host(name, number, work) for number, name in enumerate(names, 2)]
        self.scheduler, self.client, *self.workers = self.hosts
        self.observer: Any = None
        self.root, self.out = "", ""
        self.launch()
        write_catalogs(self.shared)
        data, randoms = self.shared / "data.csv.gz", str(self.shared / "randoms?.parquet")
        self.expected = ck.run(data, randoms=randoms, **SETTINGS)

    def use(self, storage: str) -> None:
        """Inputs and outputs lie in the shared folder, or else the hosts have only S3."""
        self.root = "s3://survey/" if storage == "s3" else ""
        for host in self.hosts:
            host.share(visible=not self.root)
        if self.root:
            import s3fs

            self.store, s3 = ObjectStore(), s3fs.S3FileSystem()
            s3.mkdir("survey")
            for file in filter(Path.is_file, self.shared.iterdir()):
                s3.pipe_file(self.root + file.name, file.read_bytes())

    def launch(self, workers: int = 3) -> None:
        """Start whatever is not running."""
        if not self.scheduler.is_running:
            self.observer = None
            self.scheduler.start(
                "dask", "scheduler", "--host", self.scheduler.address, "--no-dashboard"
            )
        for worker in self.workers[:workers]:
            if not worker.is_running:
                self.start_worker(worker)

    def start_worker(self, worker: Host, *code: Path) -> None:
        flags = f"--host {worker.address} --nthreads 1 --memory-limit 2GB --no-nanny --no-dashboard"
        worker.start("dask", "worker", SCHEDULER, *flags.split(), code=code)

    def staff(self, workers: int = 3) -> None:
        """Wait until just so many workers are there."""
        from distributed import Client

        for worker in self.workers[workers:]:
            worker.kill()
        self.launch(workers)
        self.observer = self.observer or Client(SCHEDULER, timeout=120, set_as_default=False)
        until(lambda: self.launch(workers) or len(self.observer.nthreads()) == workers)

    def submit(self, *, again: bool = False) -> None:
        """Start the command. Its paths are relative, where they are not URLs."""
        self.out = self.out if again else f"{self.root}run-{uuid.uuid4().hex[:8]}"
        flags = SETTINGS | {"randoms": f"{self.root}randoms?.parquet", "out": self.out}
        words = [f"--{name}={value}" for name, value in (flags | {"scheduler": SCHEDULER}).items()]
        within = None if self.root else self.shared
        self.client.start("conker_dask", "run", f"{self.root}data.csv.gz", *words, within=within)

    def ends(self, status: int = 0, *words: str) -> None:
        until(lambda: not self.client.is_running)
        text = self.client.log.read_text()
        require(self.client.process.returncode == status, f"The status should be {status}.")
        for word in words:
            require(word in text, f"The command should have said {word!r}.")
        for word in ("Traceback", "Unclosed"):
            require(word not in text, f"The command should not have said {word!r}.")

    def caught_in(self, stage: str) -> Host:
        self.set_trap(stage)
        self.submit()
        return self.caught()

    def set_trap(self, stage: str) -> None:
        from distributed import WorkerPlugin

        task, sprung = TASKS[stage], str(self.work / f"trap-{uuid.uuid4().hex}")

        class Trap(WorkerPlugin):
            def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
                if finish == "executing" and key[0].startswith(f"{task}-"):
                    with suppress(FileExistsError):
                        os.mkdir(sprung)
                        os.kill(os.getpid(), signal.SIGSTOP)

        self.observer.register_plugin(Trap(), name=stage)

    def caught(self) -> Host:
        """The worker that has sprung a trap: it is frozen, and holds a task of that stage."""

        def frozen() -> Host | None:
            require(self.client.is_running, "The command ended before the fault.")
            return next((worker for worker in self.workers if worker.is_frozen), None)

        return until(frozen)

    def difference(self) -> float:
        """The largest in any sum: of the result, and summed anew from the stored cube."""
        out = self.out if self.root else self.shared / self.out
        anew = ck.correlate(ck.open_cube(f"{out}/cube.zarr")).compute()
        pairs = [(ck.open_result(out), self.expected), (anew, anew)]
        return max(
            float(
                abs(result[n].values - self.expected[n].values).max() / abs(self.expected[n]).max()
            )
            for result, names in pairs
            for n in map(str, names)
            if n.startswith(("numerator", "denominator"))
        )


def write_catalogs(folder: Path) -> None:
    """The galaxies are compressed, so that whoever reads them needs a temporary folder."""
    import pandas as pd

    rng = np.random.default_rng(0)
    for name in ("data.csv.gz", *(f"randoms{n}.parquet" for n in range(3))):
        table = pd.DataFrame(rng.random((5000, 3)) * (2400, 200, 200), columns=list("xyz"))
        table["weight"] = rng.uniform(0.5, 1.5, len(table))
        (table.to_csv if "csv" in name else table.to_parquet)(folder / name, index=False)


def none(cluster: Cluster) -> None:
    """No fault"""
    cluster.submit()
    cluster.ends()


def kill(cluster: Cluster, stages: tuple[str, ...] = ("convolution",)) -> None:
    """A worker is killed in the convolution"""
    for stage in stages:
        cluster.set_trap(stage)
    cluster.submit()
    for left in reversed(range(len(stages))):
        worker = cluster.caught()
        worker.kill()
        if left:
            cluster.start_worker(worker)
    cluster.ends(0, "was lost")


def kills(cluster: Cluster) -> None:
    """A worker is killed in each stage"""
    kill(cluster, tuple(TASKS))


def cut(cluster: Cluster, seconds: float = 60) -> None:
    """A worker is cut off for a minute, while it goes on with its task"""
    worker = cluster.caught_in("convolution")
    ip(f"link set dev {worker.name} nomaster")
    worker.thaw()
    time.sleep(seconds)
    ip(f"link set dev {worker.name} master cluster")
    cluster.ends()
    time.sleep(10)  # for whatever it still wants to write


def blip(cluster: Cluster) -> None:
    """The same for 10 s, so that Dask keeps the worker"""
    cut(cluster, 10)


def ghost(cluster: Cluster) -> None:
    """A worker is cut off and frozen, and wakes with its task after the run has ended"""
    worker = cluster.caught_in("mapping")
    ip(f"link set dev {worker.name} nomaster")
    cluster.ends(0, "was lost")
    ip(f"link set dev {worker.name} master cluster")
    worker.thaw()
    time.sleep(10)


def late(cluster: Cluster) -> None:
    """The command starts with no worker; one joins, and two more during the mapping"""
    cluster.staff(0)
    cluster.set_trap("mapping")
    cluster.submit()
    until(lambda: "Waiting for the first worker" in cluster.client.log.read_text())
    cluster.launch(1)
    first = cluster.caught()
    cluster.staff()
    first.thaw()
    cluster.ends()
    counts = cluster.observer.run(lambda dask_worker: dask_worker.state.executed_count)
    require(min(counts.values()) > 0, f"A late worker got no work: {counts}.")


def scheduler(cluster: Cluster) -> None:
    """The scheduler is killed, and the command repeated on a new cluster"""
    worker = cluster.caught_in("summation")
    cluster.observer.close()
    cluster.scheduler.kill()
    worker.thaw()
    cluster.ends(1, "The scheduler was lost")
    for worker in cluster.workers:
        worker.kill()
    cluster.staff()
    cluster.submit(again=True)
    cluster.ends()


def client(cluster: Cluster) -> None:
    """The command is killed, and repeated from another host"""
    worker = cluster.caught_in("summation")
    cluster.client.kill()
    cluster.client.shell("hostname elsewhere")
    worker.thaw()
    cluster.submit(again=True)
    cluster.ends(0, "still alive")
    cluster.client.shell("hostname client")


def flaky(cluster: Cluster) -> None:
    """The store is slow, and answers one request in ten with 503"""
    store = cluster.store
    store.delay, store.share_refused = 0.05, 0.1
    none(cluster)
    store.delay, store.share_refused = 0, 0
    require(store.refused, "No request was refused.")


def full(cluster: Cluster) -> None:
    """One worker's own disk is full, and it can write to no other"""
    worker = cluster.workers[0]
    worker.shell('cat /dev/zero > "$HOME/ballast" 2> /dev/null || true')
    worker.process.children()[0].rlimit(resource.RLIMIT_FSIZE, (0, 0))
    none(cluster)
    worker.kill()
    worker.shell('rm "$HOME/ballast"')


def blind(cluster: Cluster) -> None:
    """A worker cannot see the inputs: it is named, and the command is repeated without it"""
    worker = cluster.workers[-1]
    worker.share(visible=False)
    _refused(cluster, worker, "cannot see")
    worker.share(visible=True)


def version(cluster: Cluster) -> None:
    """A worker has other code: it is named, and the command is repeated without it"""
    worker, other = cluster.workers[-1], cluster.work / "other" / "conker_dask"
    shutil.copytree(Path(ck.__file__).parent, other, dirs_exist_ok=True)
    with (other / "__init__.py").open("a") as file:
        file.write("__version__ = '0.0.1'\n")
    cluster.staff(2)
    cluster.start_worker(worker, other.parent)
    cluster.staff()
    _refused(cluster, worker, "has conker-dask 0.0.1")


def _refused(cluster: Cluster, worker: Host, words: str) -> None:
    cluster.submit()
    cluster.ends(1, f"Worker tcp://{worker.address}:", words)
    require("reading" not in cluster.client.log.read_text(), "It should be refused before work.")
    cluster.staff(2)
    cluster.submit(again=True)
    cluster.ends()


ALL = (none, kill, kills, cut, blip, ghost, late, scheduler, client, flaky, full, blind, version)
FAULTS = {fault.__name__: fault for fault in ALL}
ONLY = {"flaky": "s3", "blind": "folder"}


def rehearse(work: Path, storages: list[str], faults: list[str]) -> int:
    logging.disable(logging.CRITICAL)
    cluster = Cluster(work)
    print("| Storage | Fault | Seconds | Largest difference |\n|---|---|---|---|", flush=True)
    for storage in storages:
        cluster.use(storage)
        for fault in (FAULTS[name] for name in faults if ONLY.get(name, storage) == storage):
            try:
                cluster.staff()
                start = time.monotonic()
                fault(cluster)
                seconds, difference = time.monotonic() - start, cluster.difference()
                require(difference <= TOLERANCE, f"A sum differs by {difference:.1e}.")
            except (RuntimeError, ck.ConkerError) as error:
                for host in reversed(cluster.hosts):
                    print(f"\n== {host.name}\n{host.log.read_text()[-2000:]}", file=sys.stderr)
                print(f"Failed on {storage}: {fault.__doc__}. {error}", file=sys.stderr)
                return 1
            print(f"| {storage} | {fault.__doc__} | {seconds:.0f} | {difference:.0e} |", flush=True)
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("faults", nargs="*", metavar="FAULT", help=f"of {', '.join(FAULTS)}")
    parser.add_argument("--storage", choices=("folder", "s3"), help="(default: both)")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.faults) - set(FAULTS):
        parser.error(f"unknown fault {unknown.pop()}; choose from {', '.join(FAULTS)}")
    if options.inside and os.getpid() == 1:  # with it, every process of every host ends
        storages = [options.storage] if options.storage else ["folder", "s3"]
        os._exit(rehearse(options.inside, storages, options.faults or list(FAULTS)))
    apart = [*PRIVATE, "--map-root-user"]
    environment = {
        **S3,
        **QUIET,
        "PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin",
        "PYTHONPATH": str(Path(ck.__file__).parents[1]),
    }
    trial = "ip link add name b0 type bridge && ip link add type veth && nsenter --version"
    try:
        subprocess.run(
            [*apart, "sh", "-c", trial], env=environment, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        reason = getattr(error, "stderr", b"").decode().strip() or error
        print(f"Namespaces cannot be made here: {reason}", file=sys.stderr)
        return NOT_ALLOWED
    with tempfile.TemporaryDirectory(prefix="conker-rehearsal-") as work:
        command = [*apart, sys.executable, __file__, *sys.argv[1:], "--inside", work]
        return subprocess.call(command, env=environment | {"HOME": work, "TMPDIR": work})


if __name__ == "__main__":
    sys.exit(main())

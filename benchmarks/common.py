"""What the studies share: workloads, whole-process timing, the FFT floor and tables."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

STANDARD = {"galaxies": 208_000, "randoms": 10_400_000}
"""With the defaults of `conker mock` and `conker run`, a survey like CMASS South."""
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
FLOOR = """
import os, time, ducc0, numpy
from concurrent.futures import ThreadPoolExecutor
field = numpy.random.default_rng(0).random((225, 480, 225), dtype="float32")
with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
    start = time.perf_counter()
    list(pool.map(lambda _: ducc0.fft.r2c(field, nthreads=1).shape, range(36)))
    print(time.perf_counter() - start)
"""


@dataclass(frozen=True)
class Usage:
    seconds: float
    cpu_seconds: float
    peak_bytes: int  # of the largest process
    output: str


@dataclass(frozen=True)
class Bench:
    work: Path  # mocks are kept here between studies
    figures: Path
    quick: bool
    repeats: int

    def mock(self, **options: Any) -> tuple[Path, Path]:
        """The galaxies (a glob, for a suite) and randoms of `conker mock`, made once."""
        name = "-".join(f"{key}={value}" for key, value in sorted(options.items()))
        folder = self.work / "".join(c for c in name if c not in " ()[]")
        if not (folder / "done").exists():
            code = "import json, sys, conker_dask as ck; ck.mock(**json.loads(sys.argv[1]))"
            options |= {"out": str(folder), "overwrite": True}
            timed([sys.executable, "-c", code, json.dumps(options)])
            (folder / "done").touch()
        galaxies = "galaxies_*.fits" if options.get("count", 1) > 1 else "galaxies.fits"
        return folder / galaxies, folder / "randoms.fits"

    def standard(self, **changes: Any) -> tuple[Path, Path]:
        small = {"galaxies": 5000, "randoms": 50_000, "ra": (0, 15), "dec": (0, 15)}
        return self.mock(**(STANDARD | changes | (small if self.quick else {})))

    def boxes(self, count: int) -> tuple[list[Path], float]:
        """Periodic boxes of galaxies in clumps that are longer along Z, made once; and the side."""
        side, rows = (400.0, 20_000) if self.quick else (2000.0, 4_000_000)
        files = [self.work / f"box-{side:g}-{seed}.fits" for seed in range(count)]
        for seed, file in enumerate(files):
            if not file.exists():
                rng = np.random.default_rng(seed)
                clumps = rng.uniform(0, side, (rows // 4, 3))
                at = rng.choice(clumps, rows) + rng.normal(0, (10, 10, 14), (rows, 3))
                Table((at % side).astype(np.float32), names=list("XYZ")).write(file)
        return files, side

    def typical(self, call: Callable[[], Usage]) -> Usage:
        """The median of three runs. One that takes over a minute averages the drift by itself."""
        usages = [call()]
        usages += [call() for _ in range(2 * (self.repeats > 1 and usages[0].seconds < 60))]
        return sorted(usages, key=lambda usage: usage.seconds)[len(usages) // 2]

    def further(self, files: Sequence[Path], *flags: object) -> float:
        """Seconds for each mock of an ensemble, after the second."""
        few, all_ = (self.conker("ensemble", *some, *flags)[0] for some in (files[:2], files))
        return (all_.seconds - few.seconds) / (len(files) - 2)

    def conker(self, *arguments: object, prefix: Sequence[str] = ()) -> tuple[Usage, Path]:
        """Time a `conker` command with a fresh `--out`, which lasts until the next call."""
        out = self.work / "out"
        shutil.rmtree(out, ignore_errors=True)
        return timed([*prefix, sys.executable, "-m", "conker_dask", *arguments, "--out", out]), out


def timed(command: Sequence[object]) -> Usage:
    """Run a process to its end. It must succeed."""
    # A child starts with its parent's peak size, so a tiny launcher stands between the two.
    launcher = (
        "import os, sys, time; start = time.perf_counter();"
        "_, status, use = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0);"
        "print(time.perf_counter() - start, use.ru_utime + use.ru_stime, use.ru_maxrss,"
        " file=open(sys.argv[1], 'w', buffering=1)); sys.exit(bool(status))"
    )
    with tempfile.NamedTemporaryFile("r") as report:
        words = [sys.executable, "-S", "-c", launcher, report.name, *map(str, command)]
        process = subprocess.run(words, capture_output=True, text=True, check=False)
        if process.returncode:
            raise RuntimeError(f"{' '.join(words[5:])} failed:\n{process.stderr}")
        seconds, cpu, peak = map(float, report.read().split())
    return Usage(seconds, cpu, int(peak) * 1024, process.stdout)


def fft_floor(*prefix: str) -> float:
    """Seconds for 36 float32 real transforms of 225 x 480 x 225, one task per core."""
    return float(timed([*prefix, sys.executable, "-c", FLOOR]).output)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def cpu_ticks() -> tuple[int, int]:
    """The time spent working so far, and that which a virtual machine's host has stolen."""
    user, nice, system, _, _, hard, soft, stolen = map(
        int, Path("/proc/stat").read_text().split()[1:9]
    )
    return user + nice + system + hard + soft, stolen


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(":")[1].strip() for line in lines if "model name" in line), "CPU")
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model}, {memory:.0f} GiB, "
        f"Python {sys.version.split()[0]}, {time.strftime('%Y-%m-%d')}"
    )

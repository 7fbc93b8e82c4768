"""Time and peak memory of reading a catalog, and of reading one with ten times the rows.

Each case runs in a fresh process on one thread: open the file, then read, weight and validate
every partition. The time includes unpacking a compressed file, and excludes start-up.
"""

import gzip
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import Bench, print_table, timed

FORMATS = ("fits", "fits.gz", "text")
READ = """
import os, sys, time
from conker_dask.inputs.catalogs import open_catalog
start = time.perf_counter()
catalog = open_catalog(sys.argv[1], weight="WEIGHT_FKP", scratch=os.path.dirname(sys.argv[1]))
assert sum(part()[1]["read"] for part in catalog.parts()) == int(sys.argv[2])
print(time.perf_counter() - start)
"""
PIECE = 100_000
# The columns of BOSS DR12 randoms.
RECORD = np.dtype(
    [("RA", ">f8"), ("DEC", ">f8")]
    + [(name, ">f4") for name in ("Z", "WEIGHT_FKP", "NZ")]
    + [(name, ">i4") for name in ("IPOLY", "ISECT", "ZINDX")]
    + [("SKYFLUX", ">f4", 5), ("IMAGE_DEPTH", ">f4", 5)]
    + [(name, ">f4") for name in ("AIRMASS", "EB_MINUS_V")]
)
RANGES = {"RA": (-38, 42), "DEC": (-6, 27), "Z": (0.43, 0.7), "WEIGHT_FKP": (0.1, 1)}


def content(form: str, rows: int) -> Iterator[bytes]:
    """The bytes of a file of `rows` rows: one random piece, repeated."""
    rng = np.random.default_rng(0)
    piece = np.zeros(PIECE, RECORD)
    for name, limits in RANGES.items():
        piece[name] = rng.uniform(*limits, PIECE)
    counts = [min(PIECE, rows - first) for first in range(0, rows, PIECE)]
    if form.startswith("fits"):
        from astropy.io import fits

        header = fits.BinTableHDU(piece[:1].copy()).header
        header["NAXIS2"] = rows
        yield (fits.PrimaryHDU().header.tostring() + header.tostring()).encode()
        yield from (piece[:count].tobytes() for count in counts)
        yield bytes(-rows * RECORD.itemsize % 2880)
    else:
        values = piece[list(RANGES)].tolist()
        lines = ["{:11.6f} {:11.6f} {:.6f} {:.6f}\n".format(*row) for row in values]
        yield f"# {' '.join(RANGES)}\n".encode()
        yield from ("".join(lines[:count]).encode() for count in counts)


def write(path: Path, form: str, rows: int) -> None:
    with gzip.open(path, "wb", 1) if form.endswith(".gz") else path.open("wb") as stream:
        stream.writelines(content(form, rows))


def measure(bench: Bench) -> None:
    path, fewest = bench.work / "catalog", 20_000 if bench.quick else 2_000_000
    table = []
    for form in FORMATS:
        (t1, m1), (t2, m2) = (_case(path, form, fewest * times) for times in (1, 10))
        times, peaks = f"{t1:.2f}, {t2:.2f}", f"{m1 / 1e6:.0f}, {m2 / 1e6:.0f}"
        table.append((form, times, f"{t2 / t1:.1f}", peaks, f"{m2 / m1:.2f}"))
    header = ("Format", "Seconds", "Ratio", "Peak (MB)", "Ratio")
    print_table(f"Reading {fewest:,} and {10 * fewest:,} rows: best of 3", header, table)


def _case(path: Path, form: str, rows: int) -> tuple[float, int]:
    write(path, form, rows)
    runs = [timed([sys.executable, "-c", READ, path, rows]) for _ in range(3)]
    path.unlink()
    return min(float(run.output) for run in runs), max(run.peak_bytes for run in runs)

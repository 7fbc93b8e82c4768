"""`mock`: a folder of mock galaxy catalogs and their randoms."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from conker_dask.errors import ConkerError, warn
from conker_dask.mocks.fits_writer import write_table
from conker_dask.mocks.footprint import Selection
from conker_dask.mocks.spectrum import check_clustering
from conker_dask.mocks.survey import GALAXY_ROW, RANDOM_ROW, Survey
from conker_dask.pipeline.setting_types import whole


class MockFiles(NamedTuple):
    """What `mock` wrote."""

    galaxies: Path | list[Path]
    """The catalog, or a list of them when `count` is above 1."""
    randoms: Path | None
    """The randoms, or None when none were asked for."""


def mock(
    out: str | os.PathLike[str],
    *,
    galaxies: int = 208_000,
    randoms: int | None = None,
    ra: tuple[float, float] = (-38, 42),
    dec: tuple[float, float] = (-6, 27),
    redshift: tuple[float, float] = (0.43, 0.7),
    seed: int = 0,
    bias: float = 2.0,
    count: int = 1,
    omega_m: float = 0.307,
    overwrite: bool = False,
) -> MockFiles:
    """Write a lognormal survey with a BAO peak, and its randoms, as FITS in BOSS columns.

    With the BOSS weights its two-point function is `input_correlation`; without them an angular
    systematic shows. There are no redshift-space distortions and no evolution. The defaults
    resemble CMASS South. Memory does not grow with the number of rows. In a survey larger than
    a cube of about 2,100 Mpc/h the density field repeats, with a warning.

    Args:
        out: Folder for `galaxies.fits` and `randoms.fits`.
        galaxies: Rows in each galaxy catalog.
        randoms: Rows in the random catalog: ten per galaxy by default, 0 for no file.
        ra: Range in degrees, eastward. (-10, 20) and (350, 20) both cross RA = 0.
        dec: Range in degrees.
        redshift: Range over which a CMASS-like n(z) is stretched.
        seed: The same seed and settings give the same files.
        bias: Linear bias, up to 4. 0 gives an unclustered catalog.
        count: Independent realisations, named `galaxies_000.fits`, ... when more than one.
            They share the randoms. Each depends on the seed and its number, not on `count`.
        omega_m: Matter density of the flat cosmology, for distances and the spectrum's shape.
        overwrite: Replace existing files.
    """
    galaxies = _whole("galaxies", galaxies, least=1)
    randoms = 10 * galaxies if randoms is None else _whole("randoms", randoms, least=0)
    seed = _whole("seed", seed, least=0)
    count = _whole("count", count, least=1)
    bias, omega_m = check_clustering(bias, omega_m)
    selection = Selection(ra=ra, dec=dec, redshift=redshift, omega_m=omega_m)

    if "://" in os.fspath(out):
        raise ConkerError(f"{out}: mocks are written to local folders only. Give one with --out.")
    folder = Path(out).expanduser()
    names = [f"galaxies_{i:03d}.fits" for i in range(count)] if count > 1 else ["galaxies.fits"]
    _check_folder(folder, names + ["randoms.fits"] * bool(randoms), overwrite=overwrite)
    survey = Survey(selection, galaxies=galaxies, bias=bias, omega_m=omega_m)
    _make_folder(folder)

    cards = {
        "ORIGIN": ("conker mock", "a simulation, not an observation"),
        "SEED": (str(seed), "random seed"),
        "OMEGA_M": (omega_m, "flat, no radiation"),
    }
    members = [folder / name for name in names]
    for index, path in enumerate(members):
        rows = survey.galaxies(_generator(seed, 1, index))
        own = {"MEMBER": (index, "realisation"), "BIAS": (bias, "linear bias")}
        write_table(path, rows, dtype=GALAXY_ROW, rows=galaxies, cards={**cards, **own})
    randoms_path = folder / "randoms.fits" if randoms else None
    if randoms_path:
        rows = survey.randoms(randoms, _generator(seed, 0))
        write_table(randoms_path, rows, dtype=RANDOM_ROW, rows=randoms, cards=cards)
    return MockFiles(members if count > 1 else members[0], randoms_path)


def _whole(name: str, value: Any, *, least: int) -> int:
    try:
        whole(least)(None if isinstance(value, str) else value)
    except ValueError as wanted:
        raise ConkerError(f"{name} is {value!r}; it must be {wanted}.") from None
    return int(value)  # not through a float, which would round a long seed


def _generator(seed: int, *stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def _check_folder(folder: Path, names: list[str], *, overwrite: bool) -> None:
    """Refuse to replace files unasked, and point out those that could pass for part of a suite."""
    present = {path.name for path in folder.glob("*.fits")}
    if not overwrite and (taken := sorted(present.intersection(names))):
        raise ConkerError(
            f"{folder / taken[0]} exists already.\n"
            "Choose another folder with --out, or replace it with --overwrite."
        )
    ours = re.compile(r"(galaxies(_\d+)?|randoms)\.fits")
    if stale := sorted(filter(ours.fullmatch, present.difference(names))):
        warn(
            f"{folder} also holds {len(stale)} older catalog(s), such as {stale[0]}, which are "
            "left as they are and may not match the new ones."
        )


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConkerError(
            f"{folder}: cannot make this folder ({error.strerror}). Choose another with --out."
        ) from error

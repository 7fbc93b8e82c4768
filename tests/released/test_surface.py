"""Whatever was released stays: names, arguments, flags and outputs may only be added to.

`surface.txt` lists them, one a line. At a release, add the new lines and remove none:

    ./dev python tests/released/test_surface.py >> tests/released/surface.txt
"""

import inspect
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import conker_dask as ck
from conker_dask import cli, mocks

RELEASED = set(Path(__file__).with_name("surface.txt").read_text().splitlines())


def functions():
    public = {name: getattr(ck, name) for name in ck.__all__}
    public |= {f"plot.{name}": getattr(ck.plot, name) for name in ck.plot.__all__}
    public |= {"mocks.input_correlation": mocks.input_correlation, "cli.call": cli.call}
    for name, value in public.items():
        if inspect.isclass(value):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__)
            continue
        for place, argument in enumerate(inspect.signature(value).parameters.values()):
            how = {"POSITIONAL_OR_KEYWORD": f"at {place}"}.get(
                argument.kind.name, argument.kind.name
            )
            default = "" if argument.default is argument.empty else f" = {argument.default!r}"
            yield f"{name}({argument.name}{default}) {how}"


def flags():
    for command, parser in cli.build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            for word in action.option_strings or ["positional"]:
                yield f"conker {command} {word} takes {action.nargs}"
                yield from (f"conker {command} {word} {choice}" for choice in action.choices or ())


def keywords():
    """What the functions with `**options` know: each stops at an unknown name before all else."""
    names = {line.split()[2][2:].replace("-", "_") for line in flags() if "conker run --" in line}
    for function in (ck.run, ck.paint, ck.paint_map, ck.ensemble, ck.null_test, ck.calibrate):
        for name in sorted({*names, "cosmology"} - inspect.signature(function).parameters.keys()):
            with pytest.raises(ck.ConkerError) as refusal:
                function(None, **{name: None, "zzz": 1})
            if "'zzz'" in str(refusal.value):
                yield f"{function.__name__}(**{name})"


def contents(title, dataset):
    yield from (f"{title} attribute {name}" for name in dataset.attrs)
    for name, variable in dataset.variables.items():
        yield f"{title} {name}({', '.join(variable.dims)})"
        yield from (f"{title} {name} attribute {key}" for key in variable.attrs)


def outputs():
    def points(seed, rows):
        return dict(zip("xyz", np.random.default_rng(seed).uniform(20, 60, (3, rows)), strict=True))

    data, options = points(0, 200), {"randoms": points(1, 600), "edges": [5, 10, 15]}
    rich = {"order": 6, "diagonal": 8, "ells": [0, 2], "jackknife": 3}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.ConkerWarning)
        out = Path(folder)
        ck.run(data, out=out / "run", **options, **rich)
        ck.run(data, box_size=80, cross=points(2, 200), edges=[5, 10], out=out / "cross")
        ck.ensemble([data, points(3, 200)], out=out / "ensemble", **options)
        ck.combine(ck.run(data, **options), errors=out / "ensemble", out=out / "combined")
        ck.calibrate(size=200, edges=[5, 10], out=out / "calibration")
        yield from contents("dry run", ck.run(data, dry_run=True, **options))
        fields = ck.paint(data, options["randoms"], self_pairs="remove")
        yield from contents("lazy cube", ck.convolve(fields, edges=[5, 10], ells=[2]))
        for file in sorted(out.glob("*/[!.]*")):
            yield (title := f"{file.parent.name}/{file.name}")
            if file.suffix == ".csv":
                names = file.read_text().splitlines()[0].split(",")  # columns may be appended
                yield from (f"{title} starts {','.join(names[: n + 1])}" for n in range(len(names)))
            elif file.suffix in (".nc", ".zarr"):
                yield from contents(title, xr.load_dataset(file))


def surface():
    return {*functions(), *flags(), *keywords(), *outputs()}


def test_nothing_released_is_gone_or_changed():
    pytest.importorskip("matplotlib")
    assert len(RELEASED) > 1000
    assert sorted(RELEASED - surface()) == []


if __name__ == "__main__":
    sys.stdout.writelines(f"{line}\n" for line in sorted(surface() - RELEASED))

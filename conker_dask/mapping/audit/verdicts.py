"""Which tests a catalog gets, and what users are told when one fails."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conker_dask.geometry.lattice import show_sides
from conker_dask.mapping.audit import in_box, in_profile, mean_weights, on_sky
from conker_dask.mapping.audit.evidence import LEAST_ROWS, SAMPLE_ROWS, Evidence, Flag, View


@dataclass(frozen=True)
class Survey:
    """What the warnings need to know besides the samples."""

    unit: str
    flag: Flag
    cartesian: bool = False  # the files hold x, y and z, so a cut may follow an axis
    sides: Sequence[float] | None = None  # of a periodic box
    footprint: bool = False  # the randoms' directions are from --footprint
    nz: bool = False  # their distances are from --nz


def against_randoms(data: Evidence, randoms: Evidence, survey: Survey) -> list[str]:
    if min(data.sample.shape[1], randoms.sample.shape[1]) < LEAST_ROWS:
        return []
    flag, unit = survey.flag, survey.unit
    same_cut = f"Give both the same cut, with {flag('where')} and {flag('randoms_where')}."
    samples = [data.sample, randoms.sample]
    if survey.sides:
        sides = np.array(survey.sides)[:, None]
        samples = [np.vstack([sample[:3] % sides, sample[3]]) for sample in samples]
    axes = [[View.of(sample, axis) for sample in samples] for axis in range(3 * survey.cartesian)]
    for name, (ours, theirs) in zip("xyz", axes, strict=False):
        if text := _gap(ours, theirs, name, unit):
            return [f"The ranges disagree: {text}\nIs a file missing? {same_cut}"]
    if not survey.sides and (found := _as_observed(data, randoms, survey, same_cut)):
        return found
    for axis, pair in enumerate(axes):
        if shift := in_profile.shift(*pair):
            return [f"{_shifted(data, 'the randoms', axis, shift)}\n{same_cut}"]
    return []


def _as_observed(data: Evidence, randoms: Evidence, survey: Survey, same_cut: str) -> list[str]:
    """On the sky and in distance, from an observer at the origin."""
    flag, unit = survey.flag, survey.unit
    views = View.of(data.sample), View.of(randoms.sample)
    found = []
    if text := on_sky.disagreement(data, randoms, unit, thorough=survey.footprint):
        advice = f"Were the randoms drawn evenly in sin(Dec), with the data's mask? {same_cut}"
        if survey.footprint:
            advice = (
                f"Give {flag('footprint')} the survey's veto holes and completeness, cut it with "
                f"{flag('footprint_where')}, or give {flag('randoms')} in its place."
            )
        found.append(f"{text}\n{advice}")
    if survey.nz:
        same_cut = f"{flag('nz')} must give the data's weighted density, over their range."
    if text := _gap(*views, "the distance", unit):
        ends = [f"{view.along.min():.0f} to {view.along.max():.0f}" for view in views]
        found.append(
            f"The ranges of redshift or distance disagree: the data lie at {ends[0]} {unit} and "
            f"the randoms at {ends[1]}; {text}\n{same_cut}"
        )
    elif factor := mean_weights.ratio_range(*views):
        advice = same_cut if survey.nz else f"Give {flag('randoms_weight')} or {flag('weight')}."
        found.append(
            f"The weights of data ({data.weight}) and randoms ({randoms.weight}) differ: the ratio "
            f"of their means changes with distance by a factor of {factor:.3g}.\nA weight that "
            f"depends on redshift, such as FKP, belongs on both. {advice}"
        )
    elif shift := in_profile.shift(*views):
        found.append(
            "The distributions in redshift or distance disagree: the shares of the data's and the "
            f"randoms' weight within a given distance differ by up to {shift:.0%}.\n"
            f"Do the randoms follow the data's n(z)? {same_cut}"
        )
    return found


def _gap(data: View, randoms: View, name: str, unit: str) -> str | None:
    for views, (has, lacks) in [
        ((data, randoms), ("randoms", "data")),
        ((randoms, data), ("data", "randoms")),
    ]:
        if found := in_profile.gap(*views, radial=name not in "xyz"):
            low, high, share = found
            return (
                f"{_percent(share)} of the {has} have {name} from {low:.4g} to {high:.4g} {unit}, "
                f"where there are no {lacks}."
            )
    return None


def against_box(data: Evidence, box: Sequence[float], flag: Flag) -> list[str]:
    points, sides = data.sample[:3], np.array(box)
    if points.shape[1] < LEAST_ROWS:
        return []
    corner = in_box.corner(points, sides)
    moved = points - corner[:, None]
    spans = " x ".join(map(_near, np.ptp(points, axis=1), sides))
    check = f"The points span {spans}: check --box-size."
    if any(in_box.overflows(points, axis, sides) for axis in range(3)):
        share = ((moved < 0) | (moved >= sides[:, None])).any(axis=0).mean()
        about = "about " * (data.rows > points.shape[1])
        return [
            f"{data.label}: {about}{share * data.rows:,.0f} points ({_percent(share)}) lie outside "
            f"the box of {show_sides(sides)}, and are wrapped on top of others.\n{check}"
        ]
    moved %= sides[:, None]
    wrapped, even = np.vstack([moved, data.sample[3]]), in_box.uniform(sides, SAMPLE_ROWS)
    views = [(View.of(wrapped, axis), View.of(even, axis)) for axis in range(3)]
    lost = (
        f"Is a file missing, or does {flag('where')} cut a region? A part of a box needs randoms."
    )
    for axis, pair in enumerate(views):
        if found := in_profile.gap(*pair, radial=False):
            low, high = np.add(found[:2], corner[axis])
            span = f"{'xyz'[axis]} from {_near(low, sides[axis])} to {_near(high, sides[axis])}"
            filled = np.ptp(points[axis]) / sides[axis]
            if filled < 1 - found[2] / 2:
                return [
                    f"{data.label}: {span} is empty, and the points fill only {filled:.0%} of the "
                    f"box's side of {sides[axis]:g}.\n{check} {lost}"
                ]
            return [f"{data.label}: {span} is empty, {_percent(found[2])} of the box.\n{lost}"]
    if block := in_box.empty_block(moved / sides[:, None]):
        ends = np.array(block) * sides[:, None] + corner[:, None]
        span = ", ".join(f"{n} from {a:g} to {b:g}" for n, (a, b) in zip("xyz", ends, strict=True))
        return [f"{data.label}: the block with {span} is empty.\n{lost}"]
    for axis, pair in enumerate(views):
        if shift := in_profile.shift(*pair):
            return [f"{_shifted(data, 'a uniform box', axis, shift)}\n{lost}"]
    return []


def _shifted(data: Evidence, other: str, axis: int, shift: float) -> str:
    return (
        f"{data.label} and {other} disagree along {'xyz'[axis]}: the shares of their weight below "
        f"a given {'xyz'[axis]} differ by up to {shift:.0%}, more than clustering allows."
    )


def _near(position: float, side: float) -> str:
    """To the digits that a sample can tell."""
    return f"{round(position, 2 - int(np.log10(side))) + 0:g}"


def _percent(share: float) -> str:
    return f"{share:.{int(share < 0.095)}%}"

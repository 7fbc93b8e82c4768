"""Every figure that a set of directories allows."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator, Sequence

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from conker_dask.analysis.histogram import distribution
from conker_dask.analysis.local import local_correlation
from conker_dask.errors import ConkerError, warn
from conker_dask.outputs.report import quantities
from conker_dask.plot import calibration_curve, curves, four_point_bins, matrices, slices, style
from conker_dask.plot.choosing import index_at
from conker_dask.plot.directories import Source

Drawn = Iterator[tuple[str, Axes]]
ROLES = ("data", "mocks", "randoms")
SLICE_CELLS = 72
MOST_PANELS = 9


def figures(
    sources: Sequence[Source], *, reference: xr.Dataset | None, radius: float | None
) -> Iterator[tuple[str, Figure]]:
    """Figures by name. Where one has room for a single result of a role, it shows the first."""
    roles = [{s.name: s.result for s in sources if s.role == role} for role in ROLES]
    if reference is not None and not any(roles):
        raise ConkerError("--reference needs a result to compare with, such as a run's.")
    shelled = [source for source in sources if source.role != "significance"]
    holding = _holding(shelled, radius) if radius is not None and shelled else shelled
    steps = [_results(*roles, reference=reference), _scatter(*roles[:2])] if any(roles) else []
    steps.append(_cubes([s for role in ROLES for s in holding if s.role == role], radius))
    for step in steps:
        for name, ax in step:
            yield name, ax.figure  # type: ignore[misc]
    for n, source in enumerate(s for s in sources if s.role == "calibration"):
        inset = radius if source in holding else None
        ax = calibration_curve.calibration(source.result, radius=inset, ax=_new(1)[0])
        yield "calibration" + f"_{n + 1}" * bool(n), ax.figure  # type: ignore[misc]
    for n, source in enumerate(s for s in sources if s.role == "significance"):
        ax = four_point_bins.significance(source.result, ax=_new(1)[0])
        yield "significance" + f"_{n + 1}" * bool(n), ax.figure  # type: ignore[misc]


def _holding(sources: Sequence[Source], radius: float) -> list[Source]:
    """Those with a shell at `radius`. That some have none is a warning; that all, an error."""
    misses = {}
    for source in sources:
        try:
            index_at(source.result, "s1", radius)
        except ConkerError as error:
            misses[source] = f"--radius for {source.name}: {error}"
    if len(misses) == len(sources):
        raise ConkerError("\n".join(misses.values()))
    for source, message in misses.items():
        calibration = source.role == "calibration"
        outcome = "The inset shows its first shell" if calibration else "Its cube is not drawn"
        warn(f"{message} {outcome}.")
    return [source for source in sources if source not in misses]


def _new(count: int) -> list[Axes]:
    """Made without pyplot, so that no window system is needed and nothing stays in memory."""
    return style.lay_out(Figure(), count)


def _first(results: dict[str, xr.Dataset], variable: str) -> xr.Dataset | None:
    return next((result for result in results.values() if variable in result), None)


def _results(
    data: dict[str, xr.Dataset],
    mocks: dict[str, xr.Dataset],
    randoms: dict[str, xr.Dataset],
    *,
    reference: xr.Dataset | None,
) -> Drawn:
    if reference is None:
        (top,) = _new(1)
    else:
        figure = Figure((6.4, 5.8), layout="constrained")
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1.2))
    curves.two_point(data, mocks=mocks, randoms=randoms, reference=reference, ax=top)
    if reference is not None:
        curves.residuals(data or mocks or randoms, reference, mocks=mocks, ax=bottom)
        top.set_xlabel("")
    yield "xi2", top
    orders = curves.default_orders([*data.values(), *mocks.values(), *randoms.values()])
    if len(orders) > 1:
        axes = _new(len(orders))
        yield "diagonals", curves.diagonals(data, mocks=mocks, randoms=randoms, axes=axes)[0]
    one, suite, null = (_first(role, "xi3") for role in (data, mocks, randoms))
    if count := len(matrices.three_point_panels(one, suite, null)):
        yield "xi3", matrices.three_point(one, mocks=suite, randoms=null, axes=_new(count))[0]
    one, suite = (_first(role, "xi2_poles") for role in (data, mocks))
    if one or suite:
        yield "xi2_poles", curves.two_point_poles(one, mocks=suite, ax=_new(1)[0])
    if one := _first(data, "xi3_poles") or _first(mocks, "xi3_poles"):
        yield "xi3_poles", matrices.three_point_poles(one, axes=_new(one.sizes["ell"]))[0]
    yield from _wedges_and_splits(data or randoms, mocks)
    yield from _four_point(*(_first(role, "xi4_poles") for role in (data or randoms, mocks)))
    yield from _self_pairs([*data.values()] or [*mocks.values()])


def _wedges_and_splits(data: dict[str, xr.Dataset], mocks: dict[str, xr.Dataset]) -> Drawn:
    one, suite = (_first(role, "xi2_wedges") for role in (data, mocks))
    if first := one or suite:
        yield "xi2_wedges", curves.wedges(one, mocks=suite, ax=_new(1)[0])
        yield "xi2_plane", matrices.separation_plane(first, ax=_new(1)[0])
    one, suite = (_first(role, "xi2_split") for role in (data, mocks))
    if first := one or suite:
        panels = quantities.split_panels(first)
        axes = style.lay_out(Figure(), len(panels), columns=2)
        for ax, (title, which) in zip(axes, panels.items(), strict=True):
            alike = suite and suite.sizes["quantile"] == first.sizes["quantile"]
            theirs = suite if suite and alike and title in quantities.split_panels(suite) else None
            curves.density_splits(one, mocks=theirs, ax=ax, **which).set_title(title)
            if ax is not axes[0] and (legend := ax.get_legend()):
                legend.remove()
        yield "xi2_split", axes[0]


def _four_point(one: xr.Dataset | None, suite: xr.Dataset | None) -> Drawn:
    if one and suite and not (one["s1"].equals(suite["s1"]) and one["ell1"].equals(suite["ell1"])):
        suite = None  # their bins have different indices
    for part in ("connected", "odd"):
        if (first := one or suite) and (triples := quantities.lowest_triples(first, part)):
            axes = four_point_bins.stacked(Figure(), len(triples))
            four_point_bins.four_point_poles(one, mocks=suite, part=part, axes=axes)
            yield f"xi4_{part}", axes[0]


def _self_pairs(results: Sequence[xr.Dataset]) -> Drawn:
    by_choice = {result.attrs["self_pairs"]: result for result in reversed(results)}
    if len(by_choice) < 2:
        return
    kept, removed = by_choice["keep"], by_choice["remove"]
    shared = set(quantities.orders_in(kept)) & set(quantities.orders_in(removed))
    if orders := sorted(shared)[1 : 1 + MOST_PANELS]:
        for ax, order in zip(_new(len(orders)), orders, strict=True):
            curves.self_pairs(kept, removed, order=order, ax=ax).set_title(f"$n = {order}$")
        yield "self_pairs", ax


def _scatter(data: dict[str, xr.Dataset], mocks: dict[str, xr.Dataset]) -> Drawn:
    data, mocks = (
        {k: r for k, r in role.items() if quantities.error_source(r)} for role in (data, mocks)
    )
    if data or mocks:
        yield "errors", curves.errors(data, mocks=mocks, ax=_new(1)[0])
        result = next(iter((data | mocks).values()))
        yield "correlation", matrices.correlation_matrix(result, ax=_new(1)[0])


def _cubes(sources: Sequence[Source], radius: float | None) -> Drawn:
    """A cube that is damaged or cannot be remade costs its own figures, and not the others."""
    counts: dict[str, dict[str, xr.DataArray]] = {role: {} for role in ROLES}
    for source in sources:
        try:
            if (shell := source.shell(radius)) is None:
                continue
            local, radius = local_correlation(shell), float(shell["radius"][0])
            first = not any(counts.values())
            counts[source.role][source.name] = distribution(local, bins=150).assign_attrs(
                shell.attrs
            )
            if first:
                yield from _maps(source, shell, local.assign_attrs(shell.attrs))
        except ConkerError as error:
            warn(f"Figures of the cube of {source.name} are left out: {error}")
    if any(counts.values()):
        data, mocks, randoms = counts.values()
        ax = _new(1)[0]
        yield "distribution", slices.distribution(data, mocks=mocks, randoms=randoms, ax=ax)


def _maps(source: Source, shell: xr.Dataset, local: xr.DataArray) -> Drawn:
    galaxies = source.fields() if "data_rows" in shell.attrs else None
    width = max(SLICE_CELLS * shell.attrs["cell_size"], 3 * float(shell["radius"][0]))
    yield "slice", slices.local_slice(local, width=width, galaxies=galaxies, ax=_new(1)[0])
    lines = source.result.attrs.get("settings", "").split("\n")
    chosen = [line for line in lines if line.startswith(("jackknife = ", "regions = "))]
    if how := tomllib.loads("\n".join(chosen)):
        yield "regions", slices.regions(shell, ax=_new(1)[0], **how)

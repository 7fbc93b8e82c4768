"""From position columns to degrees in ICRS, redshifts, km/s and the run's unit of length."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from conker_dask.errors import ConkerError
from conker_dask.geometry.cosmology import SPEED_OF_LIGHT
from conker_dask.inputs import units
from conker_dask.inputs.catalogs.expressions import Expression, Ref
from conker_dask.inputs.catalogs.names import bare
from conker_dask.inputs.catalogs.options import Options, Remarks
from conker_dask.inputs.catalogs.recipe import Output
from conker_dask.inputs.catalogs.sky_frames import (
    SPLIT_ANGLES,
    Sexagesimal,
    Turned,
    frame_name,
    sexagesimal_cells,
)
from conker_dask.inputs.table import Block


@dataclass(frozen=True)
class Converter:
    label: str
    options: Options
    remarks: Remarks
    sample: Block  # shows which angles are sexagesimal
    equatorial: bool

    def output(self, role: str, ref: Ref) -> Output:
        """The column that `ref` gives in this role, with its factor and the unit assumed."""
        declared = "" if units.is_blank(ref.unit) else ref.unit.strip()
        scale, unit = 1.0, ""
        if role in ("ra", "dec"):
            ref, scale, unit = self._angle(role, ref, declared)
        elif role in ("cz", "velocity"):
            unit = declared or "km/s"
            scale = units.scale_to(unit, "km/s") or self._refuse(ref, "a velocity", "")
            scale /= SPEED_OF_LIGHT if role == "cz" else 1
        elif role != "redshift":
            scale, unit = self._length(ref, declared)
        name = "redshift" if role == "cz" else role
        return Output(name, Expression(str(ref), ref), scale, unit, role)

    def _length(self, ref: Ref, declared: str) -> tuple[float, str]:
        h = self.options.h
        if not (unit := self.options.length_unit or declared):
            return 1.0, "Mpc/h" if h == 1 else "Mpc"
        scale, per_h = units.length_scale(unit)
        scale = scale or self._refuse(ref, "a length", "length-unit")
        if (own := units.length_scale(declared))[0] and own != (scale, per_h):
            self._overridden("lengths", declared, "length-unit", unit)
        if per_h and h != 1:
            self.remarks.notes.append(f"converted {unit} to Mpc with h = {h:g}")
        elif not per_h and h == 1:
            self.remarks.warnings.append(
                f"lengths are in {unit}, with no h, and stay so: edges and cell size are then in "
                "Mpc.\nSet --h0 to the catalog's own value to put redshifts on the same scale."
            )
        return scale / (h if per_h else 1), unit

    def _angle(self, role: str, ref: Ref, declared: str) -> tuple[Ref, float, str]:
        declared = declared or "rad" * (bare(ref.name) in ("rarad", "decrad"))
        unit = self.options.angle_unit or declared
        scale = units.scale_to(unit or "deg", "deg") or self._refuse(ref, "an angle", "angle-unit")
        if role == "dec" and scale == 15 and self.options.angle_unit:
            unit, scale = "deg", 1.0
        cells = sexagesimal_cells(ref.stored(self.sample)) if ref.name in self.sample else []
        if ref.name in SPLIT_ANGLES:
            hours = role == "ra"
        elif cells:
            hours = role == "ra" and (scale != 1 if unit else self.equatorial)
            # Were these dropped as invalid, the rest would be read 15 times too large.
            beyond = [cell.string for cell in cells if cell[2] and float(cell[1]) > 24]
            if hours and len(beyond) > len(cells) / 100:
                raise ConkerError(
                    f"{self.label}: column {ref} is sexagesimal, but {beyond[0]!r} is beyond 24 "
                    f"hours.\nIf it is in degrees, say {self.options.flag('angle-unit')} deg."
                )
        else:
            if (own := units.scale_to(declared, "deg")) and abs(own / scale - 1) > 1e-9:
                self._overridden("angles", declared, "angle-unit", str(self.options.angle_unit))
            return ref, scale, unit or "deg"
        ref = Sexagesimal(ref.name, ref.index, ref.mask, ref.unit, hours=hours)
        return ref, 1.0, "h:m:s" if hours else "d:m:s"

    def _overridden(self, what: str, declared: str, option: str, unit: str) -> None:
        self.remarks.warnings.append(
            f"the file gives its {what} in {declared}, but {self.options.given(option)} says "
            f"{unit}; using {unit}.{self.options.way_out(option)}"
        )

    def _refuse(self, ref: Ref, wanted: str, option: str) -> float:
        other = f", say it with {self.options.flag(option)}" if option else ""
        raise ConkerError(
            f"{self.label}: column {ref} has the unit '{ref.unit}', which is not {wanted}.\n"
            f"Correct the unit in the file{other}, or choose another column."
        )


def turned(angles: Sequence[Output], frame: Any) -> list[Output]:
    """RA and Dec in ICRS, from these two angles in `frame`."""
    refs = tuple(output.expression.refs[0] for output in angles)
    common: dict[str, Any] = {"angles": refs, "scales": tuple(o.scale for o in angles)}
    outputs = []
    for axis, (output, ref) in enumerate(zip(angles, refs, strict=True)):
        icrs = Turned(ref.name, ref.index, ref.mask, ref.unit, frame, axis=axis, **common)
        unit = f"{output.unit}, {frame_name(frame)}"
        outputs.append(replace(output, expression=Expression(str(ref), icrs), scale=1.0, unit=unit))
    return outputs

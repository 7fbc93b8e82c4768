"""Stand-ins for numbers and arrays, which write down what is done to them as LLVM's assembly.

A function is run once on these. So Python's own loops are unrolled, and `loop` is a real one.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

LANES = 8
"""Floats in a vector. LLVM splits it where registers are narrower."""

_code: list[str] = []  # of the function that is being written down


def _emit(instruction: str) -> str:
    _code.append(f"%v{len(_code)} = {instruction}")
    return f"%v{len(_code) - 1}"


class Value:
    """Stands in for what the machine code will hold, by its `name` in the assembly."""

    kind: ClassVar[str]
    ctype: ClassVar[Any]

    def __init__(self, name: str) -> None:
        self.name = name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    @classmethod
    def of(cls, value: Any) -> Self:
        return value if isinstance(value, cls) else cls(str(int(value)))

    @classmethod
    def argument(cls, value: Any) -> Any:
        return value

    def _with(self, operation: str, other: Any) -> str:
        return _emit(f"{operation} {self}, {self.of(other).name}")


V = TypeVar("V", bound=Value)


class Flag(Value):
    kind = "i1"

    def choose(self, yes: V, no: Any) -> V:
        return type(yes)(_emit(f"select {self}, {yes}, {yes.of(no)}"))


class Flags(Flag):
    kind = f"<{LANES} x i1>"


class Int(Value):
    kind, ctype = "i64", ctypes.c_int64

    def __add__(self, other: Int | int) -> Int:
        return Int(self._with("add", other))

    def __sub__(self, other: Int | int) -> Int:
        return Int(self._with("sub", other))

    def __mul__(self, other: Int | int) -> Int:
        return Int(self._with("mul", other))

    def __floordiv__(self, other: Int | int) -> Int:
        return Int(self._with("udiv", other))

    def __lt__(self, other: Int | int) -> Flag:
        return Flag(self._with("icmp slt", other))

    def call(self, *arguments: Value) -> None:
        """Call the compiled function at this address."""
        function = _emit(f"inttoptr {self} to ptr")
        _code.append(f"call void {function}({', '.join(map(str, arguments))})")


class Number(Value):
    """Products may be fused with the sums that take them."""

    def __add__(self, other: Any) -> Self:
        return type(self)(self._with("fadd contract", other))

    def __sub__(self, other: Any) -> Self:
        return type(self)(self._with("fsub contract", other))

    def __mul__(self, other: Any) -> Self:
        return type(self)(self._with("fmul contract", other))

    def __neg__(self) -> Self:
        return type(self)(_emit(f"fneg {self}"))

    def power(self, exponent: Int) -> Self:
        """The exponent is at least 1."""
        return folded(exponent - 1, [self], lambda _, product: [product[0] * self])[0]

    def to(self, kind: type[V]) -> V:
        """In another precision, or in the same."""
        if kind.kind == self.kind:
            return kind(self.name)
        change = "fpext" if "float" in self.kind else "fptrunc"
        return kind(_emit(f"{change} {self} to {kind.kind}"))


class Real(Number):
    kind = "float"
    ctype: ClassVar[Any] = ctypes.c_float

    @classmethod
    def of(cls, value: Any) -> Self:
        if isinstance(value, cls):
            return value
        if isinstance(value, Int):
            return cls(_emit(f"sitofp {value} to {cls.kind}"))
        return cls(f"0x{np.float64(cls.ctype(value).value).view(np.uint64):016X}")


class Double(Real):
    kind, ctype = "double", ctypes.c_double


class Vector(Number):
    """`LANES` floats. A number or a `Real` counts as the same in every lane."""

    kind, lanes = f"<{LANES} x float>", LANES

    @classmethod
    def of(cls, value: Any) -> Self:
        if isinstance(value, cls):
            return value
        first = cls(_emit(f"insertelement {cls.kind} poison, {Real.of(value)}, i32 0"))
        return first.shuffle(first, [0] * LANES)

    def __abs__(self) -> Vector:
        return Vector(_emit(f"call {self.kind} @llvm.fabs.v{LANES}f32({self})"))

    def __le__(self, other: Any) -> Flags:
        return Flags(self._with("fcmp ole", other))

    def shuffle(self, other: Vector, lanes: Sequence[int]) -> Self:
        """The `lanes` of this one followed by the other."""
        mask = ", ".join(f"i32 {lane}" for lane in lanes)
        return type(self)(_emit(f"shufflevector {self}, {other}, <{len(lanes)} x i32> <{mask}>"))


class Array(Value):
    """The start of a contiguous NumPy array. Adding n moves it on by n items."""

    kind, ctype = "ptr", ctypes.c_void_p
    item: ClassVar[Any]
    stored: ClassVar[str]
    dtype: ClassVar[Any] = np.float32

    @classmethod
    def argument(cls, value: np.ndarray) -> int:
        if value.dtype != cls.dtype or not value.flags.c_contiguous:
            raise TypeError(f"{cls.__name__} must be contiguous and {np.dtype(cls.dtype)}")
        return value.ctypes.data

    def __add__(self, count: Int | int) -> Self:
        return type(self)(_emit(f"getelementptr {self.stored}, {self}, {Int.of(count)}"))

    def __getitem__(self, index: Int | int) -> Any:
        return self.item(_emit(f"load {self.stored}, {self + index}, align 1"))

    def __setitem__(self, index: Int | int, value: Any) -> None:
        _code.append(f"store {value}, {self + index}, align 1")

    def prefetch(self, index: Int | int) -> None:
        """Start to bring an item into the cache. It may lie beyond the array."""
        _code.append(f"call void @llvm.prefetch.p0({self + index}, i32 0, i32 2, i32 1)")


class Ints(Array):
    item, stored, dtype = Int, "i64", np.int64


class ShortInts(Array):
    """They are never negative."""

    item, stored = Int, "i32"
    dtype: ClassVar[Any] = np.int32

    def __getitem__(self, index: Int | int) -> Int:
        return Int(_emit(f"zext {self.stored} {super().__getitem__(index).name} to i64"))


class Words(ShortInts):
    stored, dtype = "i16", np.uint16


class Reals(Array):
    item, stored = Real, Real.kind

    def vectors(self, lanes: int) -> Array:
        """The same memory, so many at a time."""
        return _vectors(self.stored, lanes)(self.name)


class Doubles(Reals):
    item, stored, dtype = Double, Double.kind, np.float64


class Vectors(Array):
    item, stored = Vector, Vector.kind


@functools.cache
def _vectors(number: str, lanes: int) -> type[Array]:
    kind = f"<{lanes} x {number}>"
    item = (
        Vector if kind == Vector.kind else type("Vector", (Vector,), {"kind": kind, "lanes": lanes})
    )
    return type("Vectors", (Array,), {"item": item, "stored": kind})


def loop(start: Int | int, stop: Int | int) -> Iterator[Int]:
    """As `range`, in the machine code. Only arrays, or `folded`, carry values between turns."""
    n, first, last = len(_code), Int.of(start), Int.of(stop)
    _code.append(f"br label %enter{n}\nenter{n}:\nbr label %test{n}\ntest{n}:")
    index = Int(_emit(f"phi i64 [{first.name}, %enter{n}], [%next{n}, %again{n}]"))
    _code.append(f"br {index < last}, label %body{n}, label %done{n}\nbody{n}:")
    yield index
    _code.append(f"br label %again{n}\nagain{n}:\n%next{n} = add nsw {index}, 1")
    _code.append(f"br label %test{n}\ndone{n}:")


def when(flag: Flag) -> Iterator[Int]:
    """A loop of one turn or of none."""
    return loop(0, flag.choose(Int.of(1), 0))


def folded(count: Int, start: list[V], step: Callable[[Int, list[V]], list[V]]) -> list[V]:
    """`values = step(index, values)` for each index, with the values in registers."""
    n, values = len(_code), [type(v)(f"%carried{len(_code)}.{k}") for k, v in enumerate(start)]
    for index in loop(0, count):
        for old, first, new in zip(values, start, step(index, values), strict=True):
            _code[n] += (
                f"\n{old.name} = phi {old.kind} [{first.name}, %enter{n}], [{new.name}, %again{n}]"
            )
    return values


def written(function: Callable[..., None], name: str, kinds: Sequence[type[Value]]) -> str:
    """The assembly of a module that holds this function. One thread may call it at a time."""
    arguments = [kind(f"%a{n}") for n, kind in enumerate(kinds)]
    _code[:] = [
        f"declare {Vector.kind} @llvm.fabs.v{LANES}f32({Vector.kind})",
        "declare void @llvm.prefetch.p0(ptr, i32, i32, i32)",
        f"define void @{name}({', '.join(map(str, arguments))}) nounwind {{",
    ]
    function(*arguments)
    return "\n".join([*_code, "ret void\n}"])

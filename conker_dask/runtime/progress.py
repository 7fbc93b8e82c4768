"""Progress and time per stage: a bar on a terminal or in a notebook, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

Advance = Callable[[int], object]
SECONDS_BETWEEN_LINES = 15


@dataclass
class Watch:
    """Collects the seconds spent in each stage and, if `visible`, shows progress."""

    visible: bool = False
    seconds: dict[str, float] = field(default_factory=dict)


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(*, visible: bool) -> Iterator[Watch]:
    watch = Watch(visible)
    token = _current.set(watch)
    try:
        yield watch
    finally:
        _current.reset(token)


def note(message: str) -> None:
    """Tell whoever watches about something that needs no action."""
    watch = _current.get()
    if watch and watch.visible:
        print(message, file=sys.stderr, flush=True)


def alert(message: str) -> None:
    """Tell of a fault that the run gets over, whether or not anyone watches."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def stage(name: str, steps: int) -> Iterator[Advance]:
    """Time a stage. Call the yielded function with the number of steps just finished."""
    watch = _current.get() or Watch()
    start = time.perf_counter()
    if not watch.visible:
        yield lambda done: None
    elif sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel."):
        from tqdm import tqdm

        style = "{desc:<26}{percentage:3.0f}% |{bar:30}| {elapsed}<{remaining}"
        with tqdm(desc=name, total=steps, bar_format=style) as bar:
            yield bar.update
    else:
        yield _lines(name, steps)
        note(f"{name}: done in {time.perf_counter() - start:.1f} s")
    watch.seconds[name] = watch.seconds.get(name, 0.0) + time.perf_counter() - start


def _lines(name: str, steps: int) -> Advance:
    done, last = 0, time.monotonic()

    def advance(more: int) -> None:
        nonlocal done, last
        done += more
        if time.monotonic() - last > SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            print(f"{name}: {100 * done // steps}%", file=sys.stderr, flush=True)

    note(f"{name}: started")
    return advance

"""Other codes on the same files: whole-process times, and their residuals from our answers."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from benchmarks.common import Bench


def measure(bench: Bench) -> None:
    # Imported here because the peers' timed processes import this package too.
    from benchmarks.peers import angles, contests

    contests.measure(bench)
    angles.measure(bench)

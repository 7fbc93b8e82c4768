"""Run the studies and print Markdown tables. Linux only; run nothing else meanwhile."""

import argparse
import importlib
import tempfile
from pathlib import Path

from benchmarks.common import Bench, cpu_ticks, hardware

STUDIES = (
    "speed",
    "memory",
    "reading",
    "jackknife",
    "sizing",
    "scheduler",
    "largest",
    "accuracy",
    "tradeoff",
    "bao_scale",
    "scaling",
    "splits",
    "kills",
    "peers",
    "four_point",
    "bao",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)} (default: all)")
    add("--work", type=Path, help="keep the mocks here (default: a temporary folder); needs 70 GB")
    add("--figures", type=Path, default=Path("docs/images"), help="(default: %(default)s)")
    add("--repeats", type=int, default=3, help="of each timing (default: %(default)s)")
    add(
        "--quick", action="store_true", help="`speed` once, in minutes; other studies at tiny sizes"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown study {unknown.pop()}; choose from {', '.join(STUDIES)}")
    print(hardware())
    with tempfile.TemporaryDirectory(prefix="conker-benchmarks-") as temporary:
        work = (arguments.work or Path(temporary)).absolute()
        figures = work if arguments.quick else arguments.figures
        for folder in (work, figures):
            folder.mkdir(parents=True, exist_ok=True)
        bench = Bench(work, figures, arguments.quick, 1 if arguments.quick else arguments.repeats)
        for study in arguments.studies or STUDIES:
            before = cpu_ticks()
            importlib.import_module(f"benchmarks.{study}").measure(bench)
            busy, stolen = (b - a for a, b in zip(before, cpu_ticks(), strict=True))
            print(f"\nThe host withheld {stolen / (busy + stolen):.0%} of the CPU time asked for.")


if __name__ == "__main__":
    main()

"""Run a conker command on workers that dask-jobqueue starts as SLURM jobs.

python deploy/slurm.py --jobs 8 -- run galaxies.fits --randoms randoms.fits --out south
"""

import argparse
import sys

from dask_jobqueue import SLURMCluster

from conker_dask.cli import call


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=4, help="worker jobs, one process each")
    parser.add_argument("--cores", type=int, default=8, help="per job")
    parser.add_argument("--memory", default="16GB", help="per job")
    parser.add_argument("--walltime", default="02:00:00", help="per job")
    parser.add_argument("--queue", help="the SLURM partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network that the nodes share, such as ib0")
    parser.add_argument("command", nargs="+", help="after --, the arguments of conker")
    return parser.parse_args()


def main() -> int:
    options = vars(parse())
    jobs, command = options.pop("jobs"), options.pop("command")
    scheduler = {"dashboard_address": "127.0.0.1:0"}  # reach it through an SSH tunnel
    with SLURMCluster(processes=1, scheduler_options=scheduler, **options) as cluster:
        cluster.scale(jobs=jobs)
        cluster.wait_for_workers(jobs)  # tiles are sized for the workers present at the start
        return call([*command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(main())

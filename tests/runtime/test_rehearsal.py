"""Separate hosts, made of namespaces. The script itself goes through many more faults."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "deploy" / "rehearsal.py"


@pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")
@pytest.mark.slow
def test_hosts_that_share_only_s3_get_over_a_killed_worker():
    command = [sys.executable, SCRIPT, "kill", "--storage", "s3"]
    ended = subprocess.run(command, capture_output=True, text=True)
    if ended.returncode == 77:
        pytest.skip(ended.stderr.strip())
    assert ended.returncode == 0, ended.stderr
    _, storage, fault, _, difference, _ = ended.stdout.splitlines()[-1].split("|")
    assert (storage.strip(), "killed" in fault) == ("s3", True)
    assert float(difference) < 1e-5

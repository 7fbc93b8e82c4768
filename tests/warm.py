"""Run `conker` many times for the price of one import, and do harm to it at a chosen moment.

Run as a script, this imports the whole stack and then forks a child for each request. The child
logs each task it computes and each change it makes to the file system.
"""

import errno
import itertools
import json
import os
import re
import resource
import signal
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

CHANGES = {"os.rename": 1, "os.mkdir": 0, "os.remove": 0, "os.rmdir": 0, "open": 0}
"""The audit events that change the file system, and which argument is the path."""


@dataclass
class Outcome:
    status: int
    text: str
    events: list[str]  # "os.rename PATH" when a file appears, "task NAME", and so on

    def matching(self, pattern):
        return [event for event in self.events if re.search(pattern, event)]

    def wrote(self, pattern):
        """The files that appeared, whose path matches."""
        return [event.split(" ", 1)[1] for event in self.matching(f"^os.rename .*{pattern}")]

    @property
    def transforms(self):
        return len(self.matching("^task forward"))

    def refused(self, *words):
        assert self.status == 1, self.text
        assert "Traceback" not in self.text
        assert all(word in self.text for word in words), self.text


class Warm:
    def __init__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.server = subprocess.Popen([sys.executable, __file__], **pipes)

    def __call__(self, *argv, harm=None, at="", nth=0, file_limit=None, ok=False):
        """Run a command line. `harm` strikes just before the `nth` event that matches `at`.

        It is a signal's name, "full" for a disk that stays full, or "hang" for a task that outlasts
        the SIGTERM that comes with it.
        """
        with tempfile.TemporaryDirectory() as folder:
            request = {"argv": list(map(str, argv)), "folder": folder, "file_limit": file_limit}
            request |= {"harm": harm, "at": at, "nth": nth}
            print(json.dumps(request), file=self.server.stdin, flush=True)
            status = int(self.server.stdout.readline())
            text, events = (Path(folder, name).read_text() for name in ("text", "events"))
        assert status == 0 or not ok, text
        return Outcome(status, text, events.splitlines())

    def close(self):
        self.server.communicate()


def child(argv, folder, file_limit, harm, at, nth):
    from dask.callbacks import Callback
    from dask.utils import key_split

    from conker_dask.cli import main

    signal.alarm(300)
    text, log = (os.open(f"{folder}/{n}", os.O_WRONLY | os.O_CREAT) for n in ("text", "events"))
    os.dup2(text, 1)
    os.dup2(text, 2)
    if file_limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
    counter, full = itertools.count(), threading.Event()

    def happen(event):
        if harm and re.search(at, event) and next(counter) == nth:
            if harm == "full":
                full.set()
            else:
                os.kill(os.getpid(), getattr(signal, harm, signal.SIGTERM))
                time.sleep(1000 if harm == "hang" else 0)
        if full.is_set() and event.startswith(("open", "os.mkdir")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if not file_limit:
            os.write(log, f"{event}\n".encode())

    def audit(event, args):
        if event in CHANGES and (event != "open" or args[2] & os.O_CREAT):
            path = str(args[CHANGES[event]])
            if "/leases/" not in path and not (event == "os.mkdir" and os.path.isdir(path)):
                happen(f"{event} {path}")

    sys.addaudithook(audit)
    sys.argv = ["conker", *argv]
    with Callback(pretask=lambda key, *_: happen(f"task {key_split(key)}")):
        main()


def serve():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sys.dont_write_bytecode = True
    import gc

    import oracles

    import conker_dask as ck
    import conker_dask.cli

    with tempfile.TemporaryDirectory() as folder:  # meets the imports that are put off
        data, randoms = oracles.points(0, 100), oracles.points(1, 300)
        ck.run(data, randoms=randoms, out=folder, edges="10:20:5", no_report=True, threads=1)
    conker_dask.cli.build_parser()
    gc.freeze()
    for line in sys.stdin:
        if not (pid := os.fork()):
            try:
                child(**json.loads(line))
            except SystemExit:
                raise  # the child ends as the command does, with its clean-ups
            except BaseException:
                sys.excepthook(*sys.exc_info())
            os._exit(70)
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)


if __name__ == "__main__":
    serve()

"""Handing out units, on a cluster within this process, whose tasks can tell us what they do."""

import logging
import operator
import threading
import time
from collections import Counter, defaultdict

import dask
import pytest
from distributed import Client, LocalCluster, get_worker
from small_run import until

import conker_dask as ck
from conker_dask.runtime import dispatch, workers
from conker_dask.runtime.resources import OVERHEAD, Resources
from conker_dask.runtime.scheduling import add, execute, in_lanes

NOTES = defaultdict(list)


def noted(name):
    """By name, as a task gets a pickled copy of whatever else it refers to."""
    return NOTES[name]


@pytest.fixture
def start(monkeypatch):
    """Start so many workers, and give their client."""
    NOTES.clear()
    monkeypatch.setattr(dispatch, "LOOK_SECONDS", 0.05)
    started = []

    def cluster(count, threads=1):
        made = LocalCluster(
            n_workers=count,
            threads_per_worker=threads,
            processes=False,
            memory_limit="100GB",  # they all see this whole process as theirs
            dashboard_address="127.0.0.1:0",
            protocol="tcp",
            host="127.0.0.1",
            silence_logs=logging.CRITICAL,
        )
        started.extend([made, Client(made)])
        return started[-1]

    yield cluster
    for thing in reversed(started):
        thing.close()


def total(task, count, lanes=1, use=None):
    graph = {}
    units = [add(graph, "unit", task, number) for number in range(count)]
    return execute(in_lanes(graph, units, lanes, operator.add, 0, use), "test", lanes)


def where():
    return get_worker().address


def until_two_have_worked(number):
    noted("workers").append(where())
    until(lambda: len(set(noted("workers"))) > 1)
    return number


def test_an_adaptive_cluster_grows_from_nothing_and_with_the_queue(start, capsys):
    start(0).cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=1000)
    use = Resources.detect()
    assert use.workers == 1
    assert "Waiting for the first worker" in capsys.readouterr().err
    assert total(until_two_have_worked, 6, use=use) == 15


def test_stand_ins_leave_with_the_work(start):
    scheduler = start(0).cluster
    threading.Timer(0.3, scheduler.scale, [1]).start()
    assert total(int, 5) == 10
    until(lambda: not scheduler.scheduler.tasks)


def crowding(number):
    inside = noted(where())
    inside.append(number)
    noted("crowds").append(len(inside))
    time.sleep(0.05)
    inside.remove(number)
    return number


def test_a_worker_holds_no_more_than_its_lanes_which_threads_caps(start):
    start(2, threads=4)
    use = Resources.detect(threads=2)
    assert (use.threads, use.workers) == (2, 2)
    assert total(crowding, 16, use.slots(1, ""), use) == 120
    assert max(noted("crowds")) == 2


def fail_beside_a_slow_one(number):
    if number:
        noted("slow").append("started")
        time.sleep(0.4)
        noted("slow").append("ended")
        return number
    until(lambda: noted("slow"))
    raise ck.ConkerError("no good")


def test_no_task_runs_on_after_a_failure(start):
    start(1, threads=2)
    with pytest.raises(ck.ConkerError, match="no good"):
        total(fail_beside_a_slow_one, 9, lanes=2)
    assert noted("slow").count("started") == noted("slow").count("ended") > 0


def fail_twice(number):
    noted("tries").append(number)
    if noted("tries").count(number) < 3:
        raise OSError("not yet")
    return number


@pytest.mark.parametrize("on_cluster", [True, False])
def test_annotated_retries_hold(start, on_cluster):
    if on_cluster:
        start(1)
    with dask.annotate(retries=2):
        assert total(fail_twice, 3) == 3
    NOTES.clear()
    with dask.annotate(retries=1), pytest.raises(OSError, match="not yet"):
        total(fail_twice, 3)


def fail_on_one_worker(number):
    noted("workers").append(where())
    if where() == noted("workers")[0]:
        raise OSError(28, "No space left on device")
    return number


def test_a_failing_worker_is_named_and_the_others_take_over(start, capsys):
    start(2)
    assert total(fail_on_one_worker, 8) == 28
    assert Counter(noted("workers"))[bad := noted("workers")[0]] == 1
    assert f"Worker {bad} failed" in capsys.readouterr().err


def note_worker(number):
    noted("workers").append(where())
    return number


def test_annotated_workers_hold(start):
    chosen = max(start(2).nthreads())
    with dask.annotate(workers=[chosen]):
        assert total(note_worker, 4) == 6
    assert set(noted("workers")) == {chosen}


def test_plans_stay_below_where_dask_spills():
    target, spill = (dask.config.get(f"distributed.worker.memory.{n}") for n in ("target", "spill"))
    for limit in (10**9, 4 * 10**9, 64 * 10**9):
        room = Resources(limit, 1, share=ck.runtime.resources.WORKER_SHARE).room
        assert room <= target * limit
        assert room + OVERHEAD <= spill * limit


def test_work_that_was_planned_for_a_cluster_does_not_fall_back_on_this_machine(start):
    with start(1) as client:
        use = Resources.detect()
    assert client.status == "closed"
    with pytest.raises(ck.ConkerError, match="scheduler was lost"):
        total(int, 2, use=use)


def test_a_scheduler_of_another_release_is_refused(start, monkeypatch):
    monkeypatch.setattr(start(1), "run_on_scheduler", lambda function: "0.0.1")
    with pytest.raises(ck.ConkerError, match=r"The scheduler has conker-dask 0\.0\.1, and this"):
        workers.check_workers_see([])


class Unhashed:
    def __dask_tokenize__(self):
        pytest.fail("Hashing the tasks costs the client more than all else that it does.")

    def __call__(self, number):
        return number


def test_tasks_are_sent_without_being_hashed(start):
    start(1)
    assert total(Unhashed(), 3) == 3


def test_workers_that_have_joined_count_in_the_next_plan(start):
    client = start(1)
    use = Resources.detect()
    client.cluster.scale(2)
    client.wait_for_workers(2)
    assert (use.workers, use.recounted().workers) == (1, 2)

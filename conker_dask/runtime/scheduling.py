"""Run graphs within a memory bound, on threads or on the active cluster.

Dask's schedulers promise no order, so left alone they may open every tile at once. Work is
therefore cut into units that share no task, and the units are queued in a few lanes: one starts
only when its predecessor in the lane has ended. Peak memory is then lanes x one unit.
"""

from __future__ import annotations

import errno
import uuid
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
from dask.core import istask
from dask.task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef
from dask.utils import key_split

from conker_dask import __version__
from conker_dask.errors import ConkerError
from conker_dask.runtime.location import Location
from conker_dask.runtime.progress import Advance, note, stage
from conker_dask.runtime.resources import Resources, active_client

Graph = dict[Any, GraphNode]
Merge = Callable[[Any, Any], Any]
MOST_RESTARTS = 10
"""After these Dask takes over, and gives up on a task that keeps killing its workers."""


class _TotalLost(Exception):
    """A worker died, and with it the sum of finished units."""


@dataclass(frozen=True)
class Job:
    """A graph, the key of its answer, and the keys that mark progress towards it."""

    graph: Graph
    key: Any
    milestones: Sequence[Any] = ()


def graph_of(*collections: Any) -> Graph:
    """The tasks behind Dask collections, unoptimised."""
    graph: Graph = {}
    for collection in collections:
        tasks = dict(collection.__dask_graph__())
        for key, task in tasks.items():
            node = _parsed(task, tasks, key)
            if not isinstance(node, TaskRef):
                graph[key] = node if isinstance(node, GraphNode) else DataNode(key, node)
            elif node.key != key:  # otherwise it is persisted, and the cluster holds it
                graph[key] = Alias(key, node.key)
    return graph


def _parsed(value: Any, keys: Container[Any], key: Any = None) -> Any:
    """Parts of Dask still write a task as a tuple, in which any key stands for its result."""
    if isinstance(value, GraphNode | TaskRef):
        return value
    if istask(value):
        return Task(key, value[0], *(_parsed(item, keys) for item in value[1:]))
    with suppress(TypeError):  # not hashable
        if isinstance(value, str | tuple) and value in keys:
            return TaskRef(value)
    if type(value) in (list, tuple):
        items = [_parsed(item, keys) for item in value]
        if any(isinstance(item, GraphNode | TaskRef) for item in items):
            return Task(key, type(value), List(*items))
    return value


def persisted(collection: Any) -> dict[Any, Any]:
    """The futures behind a collection. A lazy graph must hold them, or the cluster lets them go."""
    tasks = collection.__dask_graph__() or {}
    return {key: task for key, task in tasks.items() if isinstance(task, TaskRef)}


def add(graph: Graph, name: str, function: Callable[..., Any], *args: Any, **kw: Any) -> TaskRef:
    """Add a task to `graph` under a new key, and return a reference to its result."""
    return add_task(graph, name, Task(None, function, *args, **kw))


def add_task(graph: Graph, name: str, task: Task) -> TaskRef:
    key = (f"{name}-{'0' * 32}", len(graph))
    graph[key] = Task(key, task.func, *task.args, **task.kwargs)
    return TaskRef(key)


def in_lanes(
    graph: Graph,
    units: Iterable[TaskRef],
    lanes: int,
    merge: Merge,
    start: Any,
    resources: Resources | None = None,
) -> Job:
    """Queue the `units` of `graph` in `lanes` per process, and fold their results with `merge`.

    Each unit gets its own copy of the tasks it needs: reading a chunk again is cheaper than
    holding it until a distant tile wants it.
    """
    token = uuid.uuid4().hex
    lanes *= resources.workers if resources else 1
    queued: Graph = {}
    totals: list[Any] = []
    for number, unit in enumerate(units):
        gate = TaskRef(totals[number - lanes]) if number >= lanes else None
        result = _copy_unit(graph, unit.key, queued, (token, number), gate)
        key = (f"merge-{token}", number)
        queued[key] = Task(key, merge, gate or DataNode(None, start), TaskRef(result))
        totals.append(key)
    total = f"total-{token}"
    queued[total] = Task(total, fold, merge, DataNode(None, start), *map(TaskRef, totals[-lanes:]))
    return Job(queued, total, totals)


def _copy_unit(
    graph: Graph, last: Any, into: Graph, label: tuple[str, int], gate: TaskRef | None
) -> Any:
    token, number = label
    names: dict[Any, Any] = {}
    pending = [last]
    while pending:
        key = pending.pop()
        if key in names or key not in graph:  # computed once for all units, or persisted
            continue
        if isinstance(graph[key], DataNode):
            into[key] = graph[key]
            continue
        names[key] = (f"{key_split(key)}-{token}", number, len(names))
        pending.extend(graph[key].dependencies)
    for key, name in names.items():
        inner = {old: names[old] for old in graph[key].dependencies if old in names}
        node = graph[key].substitute(inner, key=name)
        into[name] = Task(name, _after, gate, node) if gate and not inner else node
    return names.get(last, last)


def _after(gate: Any, value: Any) -> Any:
    return value


def fold(merge: Merge, total: Any, *parts: Any) -> Any:
    for part in parts:
        total = merge(total, part)
    return total


def gather(
    graph: Graph, units: Sequence[TaskRef], lanes: int, resources: Resources | None = None
) -> Job:
    """A job whose answer maps each unit's position in `units` to its (small) result."""
    numbered = [add(graph, "collect", _numbered, n, unit) for n, unit in enumerate(units)]
    return in_lanes(graph, numbered, lanes, _union, {}, resources)


def _numbered(number: int, value: Any) -> dict[int, Any]:
    return {number: value}


def _union(a: dict[int, Any], b: dict[int, Any]) -> dict[int, Any]:
    return a | b


def execute(
    job: Job, name: str, threads: int, *, remainder: Callable[[], Job] | None = None
) -> Any:
    """Compute `job` as the stage `name`, on the active client or else on local threads.

    When a worker dies with a lane's total, Dask redoes that lane from its start. If the job
    records its units, `remainder` builds it anew from those records, which is then run instead.
    """
    client = active_client()
    try:
        if not client:
            with stage(name, len(job.graph)) as advance:
                return _on_threads(job, threads, advance)
        for _ in range(MOST_RESTARTS if remainder else 0):
            with suppress(_TotalLost), stage(name, len(job.milestones)) as advance:
                return _on_cluster(job, client, advance, watchful=True)
            note("A worker was lost. Carrying on from the finished tiles.")
            job = remainder() if remainder else job
        with stage(name, len(job.milestones)) as advance:
            return _on_cluster(job, client, advance, watchful=False)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise ConkerError(
            f"The disk refused a write during {name} ({error.strerror}).\n"
            "Free some space and repeat the command: finished work is kept."
        ) from error


def _on_threads(job: Job, threads: int, advance: Advance) -> Any:
    from concurrent.futures import ThreadPoolExecutor

    import dask.threaded
    from dask.callbacks import Callback

    # Leaving the pool waits for running tasks, so that none writes on after an error.
    with ThreadPoolExecutor(threads) as pool, Callback(posttask=lambda *_: advance(1)):
        return dask.threaded.get(job.graph, job.key, pool=pool)


def _on_cluster(job: Job, client: Any, advance: Advance, *, watchful: bool) -> Any:
    from distributed import KilledWorker, as_completed
    from distributed.client import FutureCancelledError
    from distributed.comm import CommClosedError

    with dask.annotate(workers=partial(_home, sorted(client.nthreads())), allow_other_workers=True):
        answer, *milestones = client.get(job.graph, [job.key, *job.milestones], sync=False)
    finished = as_completed(milestones)
    del milestones  # a running total is freed once nothing here refers to it
    latest: dict[Any, Any] = {}  # each lane's running total
    try:
        for future in finished:
            if future.status in ("error", "cancelled"):
                future.result()
            for key in job.graph[future.key].dependencies:
                latest.pop(key, None)
            latest[future.key] = future
            if watchful and any(total.status == "lost" for total in latest.values()):
                raise _TotalLost
            advance(1)
        return answer.result()
    except (FutureCancelledError, CommClosedError) as error:
        raise ConkerError(
            "The scheduler was lost, or it cancelled the work.\n"
            "Start the cluster again and repeat the command: finished work is kept."
        ) from error
    except KilledWorker as error:
        raise ConkerError(
            f"Workers died repeatedly while running {error.task}, most often for want of memory.\n"
            "Lower --memory or give them more, then repeat the command: finished work is kept."
        ) from error
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel([answer, *finished.futures, *latest.values()])


def _home(workers: list[str], key: Any) -> list[str]:
    """The worker that a task should prefer: its lane's, so that a unit's arrays need not travel."""
    if workers and isinstance(key, tuple) and isinstance(key[1], int):
        return [workers[key[1] % len(workers)]]
    return workers


def check_workers_see(places: Iterable[str | Location]) -> None:
    """Refuse at once if a worker of the active cluster cannot see a file or store."""
    client = active_client()
    if client is None:
        return
    locations = [Location.of(place) for place in places]
    try:
        answers = client.run(_unseen, locations)
    except ImportError as error:
        raise ConkerError(
            f"The workers cannot import what they need ({error}). Install conker-dask there too."
        ) from error
    for worker, (version, missing) in answers.items():
        if version != __version__:
            raise ConkerError(
                f"Worker {worker} has conker-dask {version}, and this is {__version__}.\n"
                "Install the same release everywhere, and restart the cluster."
            )
        if missing:
            raise ConkerError(
                f"Worker {worker} cannot see {missing[0]}.\nPut inputs and outputs on a file "
                "system that all workers share, or give them as URLs."
            )


def _unseen(locations: list[Location]) -> tuple[str, list[str]]:
    return __version__, [location.url for location in locations if not location.exists()]

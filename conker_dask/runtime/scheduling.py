"""Run graphs within a memory bound, on threads or on the active cluster.

Dask's schedulers promise no order, so left alone they may open every tile at once. Work is
therefore cut into units that share no task, and the units are queued in a few lanes: one starts
only when its predecessor in the lane has ended. Peak memory is then lanes x one unit.
On threads and in a lazy result the lanes are part of the graph; on a cluster, see `dispatch`.
"""

from __future__ import annotations

import errno
import uuid
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import dask
from dask.core import istask
from dask.task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef

from conker_dask.errors import ConkerError
from conker_dask.runtime.progress import Advance, stage
from conker_dask.runtime.queues import Graph, Merge, Queue, copy_unit, needed, retried
from conker_dask.runtime.queues import fold as fold
from conker_dask.runtime.resources import Resources, active_client, scheduler_lost
from conker_dask.runtime.workers import check_workers_see as check_workers_see


@dataclass(frozen=True)
class Job:
    """A graph, and the key of its answer."""

    graph: Graph
    key: Any


def graph_of(*collections: Any) -> Graph:
    """The tasks behind Dask collections, unoptimised."""
    graph: Graph = {}
    for collection in collections:
        layered = collection.__dask_graph__()
        tasks = dict(layered)
        for key, task in tasks.items():
            node = _parsed(task, tasks, key)
            if not isinstance(node, TaskRef):
                graph[key] = node if isinstance(node, GraphNode) else DataNode(key, node)
            elif node.key != key:  # otherwise it is persisted, and the cluster holds it
                graph[key] = Alias(key, node.key)
        for layer in getattr(layered, "layers", {}).values():
            if retries := (layer.annotations or {}).get("retries"):
                graph |= {key: retried(graph[key], retries) for key in layer if key in graph}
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
    queue = Queue(graph, [unit.key for unit in units], lanes, merge, start, resources)
    token, retries = uuid.uuid4().hex, dask.get_annotations().get("retries")
    lanes *= resources.workers if resources else 1
    data = {key: node for key, node in graph.items() if isinstance(node, DataNode)}
    queued: Graph = {}
    totals: list[Any] = []
    for number, unit in enumerate(queue.units):
        gate = TaskRef(totals[number - lanes]) if number >= lanes else None
        tasks, result = copy_unit(graph, unit, (token, number), data)
        for name, task in tasks.items():
            queued |= {key: data[key] for key in task.dependencies if key in data}
            task = retried(task, retries)
            is_first = task.dependencies.isdisjoint(tasks)
            queued[name] = Task(name, _after, gate, task) if gate and is_first else task
        key = (f"merge-{token}", number)
        queued[key] = Task(key, merge, gate or DataNode(None, start), TaskRef(result))
        totals.append(key)
    total = f"total-{token}"
    queued[total] = Task(total, queue, *map(TaskRef, totals[-lanes:]))
    return Job(queued, total)


def _after(gate: Any, value: Any) -> Any:
    return value


def gather(
    graph: Graph, units: Sequence[TaskRef], lanes: int, resources: Resources | None = None
) -> Job:
    """A job whose answer maps each unit's position in `units` to its (small) result."""
    numbered = [add(graph, "collect", _numbered, n, unit) for n, unit in enumerate(units)]
    return in_lanes(graph, numbered, lanes, _union, {}, resources)


def _numbered(number: int, value: Any) -> dict[int, Any]:
    return {number: value}


def _union(total: dict[int, Any], more: dict[int, Any]) -> dict[int, Any]:
    total = total or {}  # all lanes start from one empty dict, and then add to their own
    total.update(more)
    return total


def execute(job: Job, name: str, threads: int) -> Any:
    """Compute `job` as the stage `name`, on the active client or else on local threads."""
    queues = [queue for queue in map(_queue, job.graph.values()) if queue]
    try:
        if client := active_client():
            with stage(name, sum(len(queue.units) for queue in queues)) as advance:
                return _on_cluster(job.graph, job.key, client, advance)
        if any(queue.resources and queue.resources.on_cluster for queue in queues):
            raise scheduler_lost()  # a worker's share of the work need not fit on this machine
        with stage(name, len(job.graph)) as advance:
            return _on_threads(job, threads, advance)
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


def _queue(node: GraphNode | None) -> Queue | None:
    function = getattr(node, "func", None)
    return function if isinstance(function, Queue) else None


def _on_cluster(graph: Graph, key: Any, client: Any, advance: Advance) -> Any:
    """A queue's units are dispatched, after what they all need. Other tasks make a single unit."""
    from conker_dask.runtime.dispatch import dispatch

    if isinstance(node := graph[key], DataNode):
        return node.value
    if queue := _queue(node):
        own, count = queue.graph, advance
        first = {k for task in own.values() for k in task.dependencies if k not in own}
    else:
        keys = needed(graph, key, lambda task: not _queue(task))
        own = {k: graph[k] for k in keys if k in graph}
        first, count = {k for k in own if _queue(own[k])}, lambda done: None
        queue = Queue(own, [key], 1, _after, None)
    given = {k: DataNode(k, _on_cluster(graph, k, client, advance)) for k in first if k in graph}
    return dispatch(client, replace(queue, graph=own | given), count)

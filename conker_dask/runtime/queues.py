"""Units of work: the tasks behind one result, copied out of a graph so that they share none."""

from __future__ import annotations

import math
import operator
import pickle
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef
from dask.utils import key_split

from conker_dask.runtime.progress import Advance
from conker_dask.runtime.resources import Resources

Graph = dict[Any, GraphNode]
Merge = Callable[[Any, Any], Any]
HELD_BYTES = 200_000_000


@dataclass(frozen=True, eq=False)
class Queue:
    """Units of `graph`, of which a process may hold `lanes` at once.

    It is also the function of the task that folds the lanes' totals, so that it can be found in any
    graph that this task becomes part of.
    """

    graph: Graph
    units: Sequence[Any]
    lanes: int
    merge: Merge
    start: Any
    resources: Resources | None = None

    def __call__(self, *totals: Any) -> Any:
        return fold(self.merge, self.start, *totals)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (fold, self.merge, self.start)  # the graph stays at home


def fold(merge: Merge, total: Any, *parts: Any) -> Any:
    for part in parts:
        total = merge(total, part)
    return total


def fold_in_order(queue: Queue, results: Iterator[tuple[int, Any]], advance: Advance) -> Any:
    """Then not even round-off depends on who was faster, unless too much would have to wait."""
    total, turn, held_bytes = queue.start, 0, 0
    held: dict[int, tuple[Any, int]] = {}
    for unit, result in results:
        held[unit] = result, _size(result)
        held_bytes += held[unit][1]
        while held and (turn in held or held_bytes > HELD_BYTES):
            first = min(held)
            result, size = held.pop(first)
            total, turn, held_bytes = queue.merge(total, result), first + 1, held_bytes - size
        advance(1)
    for unit in sorted(held):
        total = queue.merge(total, held.pop(unit)[0])
    return total


def _size(value: Any) -> int:
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(value, 5, buffer_callback=arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)


def needed(graph: Graph, last: Any, beyond: Callable[[GraphNode], bool] | None = None) -> list[Any]:
    """`last` and the keys that it needs, whether or not `graph` has them."""
    found: dict[Any, None] = {}
    pending = [last]
    while pending:
        if (key := pending.pop()) not in found:
            found[key] = None
            if key in graph and (not beyond or beyond(graph[key])):
                pending.extend(graph[key].dependencies)
    return list(found)


def copy_unit(
    graph: Graph, last: Any, label: tuple[str, int], shared: Container[Any]
) -> tuple[Graph, Any]:
    """The tasks that `last` needs, under new keys, and its own. The `shared` are left out."""
    token, number = label
    own = (key for key in needed(graph, last) if key in graph and key not in shared)
    names = {key: (f"{key_split(key)}-{token}", number, n) for n, key in enumerate(own)}
    unit: Graph = {}
    for key, name in names.items():
        inner: Any = {old: names[old] for old in graph[key].dependencies if old in names}
        unit[name] = graph[key].substitute(inner, key=name)
    return unit, names.get(last, last)


def with_loads_bundled(unit: Graph, bundles: int) -> Graph:
    """A tile is cut from hundreds of chunks, and the scheduler is slower with each than the disk.

    So the loads (a task that needs nothing, and those that need only it) that end in the same
    tasks are run in a few `bundles`. Those tasks wait for all of them anyway.
    """
    users: dict[Any, set[Any]] = defaultdict(set)
    for key, node in unit.items():
        for other in node.dependencies:
            users[other].add(key)
    groups: dict[frozenset[Any], list[list[Any]]] = defaultdict(list)
    for key, node in unit.items():
        if isinstance(node, Task) and not node.dependencies:
            cuts = [user for user in users[key] if len(unit[user].dependencies) == 1]
            ends = frozenset().union(*(users[part] for part in (key, *cuts))) - set(cuts)
            groups[ends].append([key, *cuts])
    unit = dict(unit)
    for ends, loads in groups.items():
        if not ends or len(loads) <= 2 * bundles:
            continue
        places: dict[Any, Any] = {}
        step = math.ceil(len(loads) / bundles)
        for batch in (loads[at : at + step] for at in range(0, len(loads), step)):
            name, parts = batch[0][0], []
            for number, load in enumerate(batch):
                kept = [key for key in load if users[key] & ends]
                for at, key in enumerate(kept):
                    pieces = Task(None, operator.getitem, TaskRef(name), number)
                    places[key] = Task(None, operator.getitem, pieces, at)
                parts.append(Task(None, partial(_load, {key: unit.pop(key) for key in load}, kept)))
            unit[name] = Task(name, list, List(*parts))
        for end in ends:
            unit[end] = unit[end].substitute(places)
    return unit


def _load(tasks: Graph, kept: list[Any]) -> list[Any]:
    values: dict[Any, Any] = {}
    for key, task in tasks.items():
        values[key] = task(values)
    return [values[key] for key in kept]


def retried(node: GraphNode, retries: Any) -> GraphNode:
    """`node` with Dask's annotation built in, as optimising or copying a graph drops those."""
    retries = retries(node.key) if callable(retries) else retries
    if not retries or isinstance(node, DataNode):
        return node
    keys = list(node.dependencies)
    return Task(node.key, partial(_retry, node, keys, retries), *map(TaskRef, keys))


def _retry(node: GraphNode, keys: list[Any], retries: int, *values: Any) -> Any:
    try:
        return node(dict(zip(keys, values, strict=True)))
    except Exception:
        if not retries:
            raise
    return _retry(node, keys, retries - 1, *values)

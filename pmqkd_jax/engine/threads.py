"""Maps work over threads that outlive a call. `limits` and `solve` make many short calls, and new threads are slow."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_helpers = ThreadPoolExecutor(1024, thread_name_prefix="pmqkd-batch")  # it starts a thread only if none is idle


def _taken_from(waiting: deque[_Item]) -> Iterator[_Item]:
    with contextlib.suppress(IndexError):
        while True:
            yield waiting.popleft()


def map_concurrently(work: Callable[[_Item], _Value], items: Sequence[_Item], threads: int) -> list[_Value]:
    """`work` on each item, by up to `threads` threads. The caller is one of them, so nested calls cannot deadlock."""
    waiting, results = deque(enumerate(items)), {}

    def work_off() -> None:
        try:
            for index, item in _taken_from(waiting):
                results[index] = work(item)
        finally:
            waiting.clear()  # after an error or Ctrl-C, no further item is begun

    helpers = [_helpers.submit(work_off) for _ in range(min(threads, len(items)) - 1)]
    try:
        work_off()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [results[index] for index in range(len(items))]

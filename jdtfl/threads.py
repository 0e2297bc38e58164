"""Working on other threads, while this one stays free for Ctrl-C and SIGTERM.

Python handles signals on the main thread alone, and only between calls into compiled code. On
Windows, a wait without a timeout keeps them out too.
"""

import os
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")

_POLL_S = 0.1
_GRACE_S = 3


class Shared(Generic[Item]):
    """Items that several threads take from, until they are used up or `cancelled` is set."""

    def __init__(self, items: Iterable[Item], cancelled: threading.Event) -> None:
        self._items, self._cancelled, self._lock = iter(items), cancelled, threading.Lock()

    def __iter__(self) -> Iterator[Item]:
        return self

    def __next__(self) -> Item:
        with self._lock:
            if self._cancelled.is_set():
                raise StopIteration
            return next(self._items)


def collect(
    streams: Sequence[Iterable[Item]],
    take: Callable[[Item], object],
    cancelled: threading.Event,
    awaited: int | None = None,
) -> None:
    """Run each lazy stream on a thread of its own, and `take` their items on this one.

    An error or a signal sets `cancelled`. The first `awaited` streams, by default all, then get a
    moment to save or finish.
    """
    outcomes = queue.SimpleQueue[tuple[Item] | BaseException | None]()

    def drain(stream: Iterable[Item]) -> None:
        try:
            for item in stream:
                outcomes.put((item,))
            outcomes.put(None)
        except BaseException as error:
            outcomes.put(error)

    threads = [threading.Thread(target=drain, args=[stream], daemon=True) for stream in streams]
    running = len(threads)
    try:
        for thread in threads:
            thread.start()
        while running:
            try:
                outcome = outcomes.get(timeout=_POLL_S)
            except queue.Empty:
                continue
            if isinstance(outcome, BaseException):
                raise outcome
            if outcome is None:
                running -= 1
            else:
                take(*outcome)
    except BaseException:
        cancelled.set()
        give_up = time.monotonic() + _GRACE_S
        for thread in filter(threading.Thread.is_alive, threads[:awaited]):
            thread.join(max(give_up - time.monotonic(), 0))
        while not outcomes.empty():
            if isinstance(outcome := outcomes.get(), tuple):
                take(*outcome)
        raise


def for_each(function: Callable[[Item], object], items: Iterable[Item], threads: int) -> None:
    cancelled = threading.Event()
    shared = Shared(items, cancelled)
    collect([map(function, shared) for _ in range(threads)], lambda _: None, cancelled)


def interruptible(call: Callable[[], Item]) -> Item:
    """The result of a `call` that may block for long. A signal abandons it."""
    results: list[Any] = []
    collect([(call() for _ in range(1))], results.append, threading.Event(), awaited=0)
    return results[0]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

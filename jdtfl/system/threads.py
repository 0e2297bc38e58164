"""Worker threads, which leave the main thread free for Ctrl-C and SIGTERM.

Python handles signals on the main thread alone, and only between calls into compiled code. On
Windows, a wait without a timeout blocks them too.
"""

import os
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")

_POLL_S = 0.1
_SHUTDOWN_S = 3


class SharedIterator(Generic[Item]):
    """An iterator that several threads take from, until it ends or `cancelled` is set."""

    def __init__(self, items: Iterable[Item], cancelled: threading.Event) -> None:
        self._items, self._cancelled, self._lock = iter(items), cancelled, threading.Lock()

    def __iter__(self) -> Iterator[Item]:
        return self

    def __next__(self) -> Item:
        with self._lock:
            if self._cancelled.is_set():
                raise StopIteration
            return next(self._items)


def run_streams(
    streams: Sequence[Iterable[Item]],
    take: Callable[[Item], object],
    cancelled: threading.Event,
    awaited: int | None = None,
) -> None:
    """Run each lazy stream on a thread of its own, and consume their items on this thread.

    Args:
        streams: Iterables that compute their items on demand.
        take: Called with each item, in the order of arrival.
        cancelled: Set after an error or a signal, so that the streams can stop.
        awaited: How many of the first streams then get a few seconds to save their work. The
            default is all of them.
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
        give_up = time.monotonic() + _SHUTDOWN_S
        for thread in filter(threading.Thread.is_alive, threads[:awaited]):
            thread.join(max(give_up - time.monotonic(), 0))
        while not outcomes.empty():
            if isinstance(outcome := outcomes.get(), tuple):
                take(*outcome)
        raise


def for_each_in_threads(
    function: Callable[[Item], object], items: Iterable[Item], threads: int
) -> None:
    """Call `function` on every item, from this number of threads."""
    cancelled = threading.Event()
    shared = SharedIterator(items, cancelled)
    run_streams([map(function, shared) for _ in range(threads)], lambda _: None, cancelled)


def interruptible(call: Callable[[], Item]) -> Item:
    """Return the result of a `call` that may block for long. A signal abandons it."""
    results: list[Any] = []
    run_streams([(call() for _ in range(1))], results.append, threading.Event(), awaited=0)
    return results[0]


def core_count() -> int:
    """Return the number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

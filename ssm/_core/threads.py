"""Long runs: how many threads they use, and how they show progress."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from ssm._core.checks import count
from ssm._core.limits import usable_cores

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def thread_count(threads: int | None, name: str = "threads") -> int:
    """`threads`, or else the cores this process may use."""
    if threads is not None:
        return min(count(name, threads), 256)
    return usable_cores()


def in_order(work: Callable[[Task], Outcome], tasks: Iterable[Task], threads: int) -> Iterator[Outcome]:
    """`map` on threads. Few tasks are under way at once, which bounds memory and the wait after Ctrl-C."""
    if threads == 1:
        yield from map(work, tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Outcome]] = deque()
        for task in tasks:
            pending.append(pool.submit(work, task))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def run_all(work: Callable[[Task], object], tasks: Iterable[Task], threads: int) -> None:
    deque(in_order(work, tasks, threads), maxlen=0)


@contextmanager
def team(threads: int) -> Iterator[Callable[[Callable[[int], None]], None]]:
    """A function that runs `work(i)` on every thread i at once, and waits for them all. The caller is thread 0."""
    if threads == 1:
        yield lambda work: work(0)
        return
    with ThreadPoolExecutor(threads - 1) as pool:

        def together(work: Callable[[int], None]) -> None:
            others = [pool.submit(work, i) for i in range(1, threads)]
            work(0)
            for other in others:
                other.result()

        yield together


@cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def serial_blas() -> Iterator[None]:
    """scipy's L-BFGS wakes BLAS threads for its tiny matrices, which is many times slower on a busy machine.

    Only a caller that finds a library threaded restores it, so calls from several threads may overlap.
    """
    threaded = [(library, number) for library in _blas_libraries() if (number := library.get_num_threads() or 1) > 1]
    try:
        for library, _ in threaded:
            library.set_num_threads(1)
        yield
    finally:
        for library, number in threaded:
            library.set_num_threads(number)


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(show: bool | None, total: int | None, label: str, unit: str) -> Iterator[Callable[[int], object]]:
    """A function to call with the work done. With `show` None, a bar appears after a second, and only
    on a terminal or in a notebook."""
    watched = is_watched()
    if not (watched if show is None else show):
        yield lambda done: None
        return
    from tqdm import tqdm

    delay, pause = (0 if show else 1), (0.1 if watched else 2)
    with tqdm(total=total, desc=label, unit=unit, delay=delay, mininterval=pause, leave=bool(show)) as bar:
        yield bar.update

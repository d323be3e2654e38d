"""One budget of threads, shared by BLAS, compiled loops and chains."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from bayesgp.runtime.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_budget: ContextVar[int | None] = ContextVar("budget", default=None)
_kept = threading.local()


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded before it can be limited)

    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """The threads that the current work may use: the budget, `OMP_NUM_THREADS` or all cores."""
    if budget := _budget.get():
        return budget
    if (setting := os.environ.get("OMP_NUM_THREADS", "")).isdigit() and int(setting):
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """Bound all threads of a block to `count`. `None` keeps the present budget."""
    if count is not None and count < 1:
        raise InputError(f"threads must be at least 1, not {count}.")
    if count is None or count == _budget.get():
        yield
        return
    token = _budget.set(count)
    try:
        with _blas().limit(limits=count):
            yield
    finally:
        _budget.reset(token)


@contextmanager
def serial_blas() -> Iterator[None]:
    """For work between calls of `map_threads`: idle BLAS threads spin, and would take its cores."""
    with _blas().limit(limits=1):
        yield


@contextmanager
def serial_numpy() -> Iterator[None]:
    """For work in SciPy's LAPACK, whose cores the idle threads of NumPy's own BLAS would take."""
    import numpy as np

    paths = [library.filepath for library in _blas().lib_controllers]
    own = [path for path in paths if path.startswith(os.path.realpath(np.__path__[0]))]
    with _blas().select(filepath=own).limit(limits=1):
        yield


def limit_jax_threads(count: int | None) -> None:
    """Size JAX's pool, which is made once, at its first computation. So this lasts a process."""
    if count is not None and count >= 1:
        os.environ["PJRT_NPROC"] = str(count)


def map_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to the items side by side, dividing the budget among them."""
    workers = min(len(items), thread_count())
    if workers <= 1:
        return [function(item) for item in items]
    with limit_threads(thread_count() // workers):
        pool = thread_pool(workers)
        futures = [pool.submit(copy_context().run, function, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            wait([future for future in futures if not future.cancel()])


def thread_pool(workers: int) -> ThreadPoolExecutor:
    """The calling thread's own. The last is kept, as new threads share a core for milliseconds."""
    key = os.getpid(), workers  # A forked process has none of its parent's threads.
    if getattr(_kept, "key", None) != key:
        _kept.key, _kept.pool = key, ThreadPoolExecutor(workers, "bayesgp")
    return _kept.pool

"""The one place that configures numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.event import install_timer
from numba.core.runtime import rtsys
from numba.extending import is_jitted, register_jitable

from bayesgp.runtime.messages import notify

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The flags that assume away NaN and infinity stay off.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def compiled(function: Function) -> Function:
    """Compile a serial loop that releases the GIL, cached on disk where a folder is writable.

    The cache knows its own file and those from which that imports compiled functions. So a
    function that is imported to be called may call only those of its own module.
    """
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _OptionalCache(function)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A part of compiled loops that allocates nothing, and so counts no references to its arrays.

    Counting would cost more than short work does, and make threads contend.
    """
    return register_jitable(_nrt=False, forceinline=True)(function)


@contextmanager
def loading_time() -> Iterator[list[float]]:
    """A list that at the end holds the seconds spent on compiling loops, or reading their cache."""
    seconds: list[float] = []
    with install_timer("numba:compiler_lock", seconds.append):
        yield seconds


class _OptionalCache(FunctionCache):
    """numba's own raises on a full disk or a damaged file, though it only ever saves time."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """numba's own misses a change to a callee in another file."""
        callees = (x for x in self._py_func.__globals__.values() if is_jitted(x))
        files = {x.py_func.__code__.co_filename for x in callees}
        stamps = [Path(name).stat().st_mtime for name in sorted(files) if Path(name).is_file()]
        return (*super()._index_key(sig, codegen), *stamps)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba's own first imports all that its compiler needs, which loading does not.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            self._forget()
            notify(
                f"compiled code cannot be cached ({error.strerror}), so each run compiles it "
                "again. NUMBA_CACHE_DIR names another folder for it."
            )

    def _forget(self) -> None:
        """The index is written first, and may by now point to the code of an earlier version."""
        try:
            Path(self._cache_file._index_path).unlink(missing_ok=True)
        except OSError:
            self.disable()

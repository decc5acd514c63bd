"""Work that stops when its time is up, and later goes on from there.

A thread holds its place. That thread and its caller take turns, and never run together.
"""

import math
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar, overload

Value = TypeVar("Value")


class _Abandoned(BaseException):
    """Unwinds work that is no longer wanted."""


class Pausable:
    """Call `run` or `run_for` until it returns true, or `abandon`.

    Args:
        work: It is given `pause`, and calls that wherever it could stop.
    """

    def __init__(self, work: Callable[[Callable[[], None]], object]) -> None:
        self._work = work
        self._deadline = math.inf
        self._pauses = math.inf
        self._thread: threading.Thread | None = None
        self._works_turn = threading.Semaphore(0)
        self._callers_turn = threading.Semaphore(0)
        self._is_done = False
        self._is_abandoned = False
        self._error: BaseException | None = None

    def run(self, deadline: float) -> bool:
        """Work up to the first pause after a time of `time.perf_counter`. Say if all is done."""
        return self._run(deadline, math.inf)

    def run_for(self, pauses: int) -> bool:
        """Work on past so many pauses. Say if all is done."""
        return self._run(math.inf, pauses)

    def _run(self, deadline: float, pauses: float) -> bool:
        self._deadline = deadline
        self._pauses = pauses
        if self._thread:
            self._works_turn.release()
        elif deadline == pauses == math.inf:
            self._work(self._pause)
            return True
        else:
            self._thread = threading.Thread(target=self._in_thread, daemon=True)
            self._thread.start()
        self._callers_turn.acquire()
        if self._error:
            raise self._error
        return self._is_done

    def abandon(self) -> None:
        """Drop what is left of the work."""
        if self._thread:
            self._is_abandoned = True
            self._works_turn.release()
            self._thread.join()

    def _in_thread(self) -> None:
        try:
            self._work(self._pause)
        except _Abandoned:
            pass
        except BaseException as error:
            self._error = error
        self._is_done = True
        self._callers_turn.release()

    def _pause(self) -> None:
        if threading.current_thread() is not self._thread:
            return
        self._pauses -= 1
        if self._pauses < 0 or time.perf_counter() >= self._deadline:
            self._callers_turn.release()
            self._works_turn.acquire()
            if self._is_abandoned:
                raise _Abandoned


class lazy(Generic[Value]):
    """A `cached_property` within which work may pause.

    Before Python 3.12, that one holds a lock which all of a class's instances share.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    @overload
    def __get__(self, instance: None, owner: type) -> "lazy[Value]": ...

    @overload
    def __get__(self, instance: object, owner: type) -> Value: ...

    def __get__(self, instance: object, owner: type) -> "Value | lazy[Value]":
        if instance is None:
            return self
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value

"""Work that stops when its time is up, and later goes on from there.

A thread holds its place. That thread and its caller take turns, and never run together.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar, overload
from weakref import WeakKeyDictionary

Value = TypeVar("Value")

# Seconds to wait for a pause after Ctrl-C, which may have come before the work had its turn.
_LONGEST_PIECE = 5.0
# Those who have paused work, with how to finish it and the thread that may do so.
_owners: WeakKeyDictionary[Any, tuple[Callable[[Any], None], threading.Thread]] = (
    WeakKeyDictionary()
)


class _Abandoned(BaseException):
    """Unwinds work that is no longer wanted."""


class Pausable:
    """Call `run` or `run_for` until it returns true, or `abandon`.

    Args:
        work: It is given `pause`, and calls that wherever it could stop.

    Attributes:
        is_done: Whether the work has ended, by an error or not.
    """

    def __init__(self, work: Callable[[Callable[[], None]], object]) -> None:
        self._work = work
        self._deadline = math.inf
        self._pauses = math.inf
        # When the present piece of work began, and the seconds that the longest has taken.
        self._began = 0.0
        self._longest = 0.0
        self._thread: threading.Thread | None = None
        self._works_turn = threading.Semaphore(0)
        self._callers_turn = threading.Event()
        self.is_done = False
        self._is_abandoned = False
        self._error: BaseException | None = None

    def run(self, deadline: float) -> bool:
        """Do one piece, and any more that end by a time of `perf_counter`. Say if all is done."""
        return self._run(deadline, math.inf)

    def run_for(self, pauses: int) -> bool:
        """Work on past so many pauses. Say if all is done."""
        return self._run(math.inf, pauses)

    def _run(self, deadline: float, pauses: float) -> bool:
        self._deadline = deadline
        self._pauses = pauses
        if not self._thread and deadline == pauses == math.inf:
            self.is_done = True
            self._work(self._pause)
            return True
        self._callers_turn.clear()
        try:
            self._hand_over()
            self._callers_turn.wait()
        except KeyboardInterrupt:
            # Whoever handles that may look at what the work is changing.
            self._deadline = -math.inf
            self._callers_turn.wait(_LONGEST_PIECE)
            raise
        if self._error:
            raise self._error
        return self.is_done

    def _hand_over(self) -> None:
        if self._thread:
            self._works_turn.release()
        else:
            self._thread = threading.Thread(target=self._in_thread, daemon=True)
            self._thread.start()

    def abandon(self) -> None:
        """Drop what is left of the work."""
        if self._thread:
            self._is_abandoned = True
            self._works_turn.release()
            self._thread.join()

    def _in_thread(self) -> None:
        self._began = time.perf_counter()
        try:
            self._work(self._pause)
        except _Abandoned:
            pass
        except BaseException as error:
            self._error = error
        self.is_done = True
        self._callers_turn.set()

    def _pause(self) -> None:
        if threading.current_thread() is not self._thread:
            return
        self._pauses -= 1
        now = time.perf_counter()
        # The next piece is taken to last as long as the longest so far.
        self._longest = max(self._longest, now - self._began)
        if self._pauses < 0 or now + self._longest >= self._deadline:
            self._callers_turn.set()
            self._works_turn.acquire()
            if self._is_abandoned:
                raise _Abandoned
        self._began = time.perf_counter()


def finish_before_a_fork(owner: Value, finish: Callable[[Value], None]) -> None:
    """Have that called if this thread forks. The child would wait for a thread that it lacks."""
    _owners[owner] = finish, threading.current_thread()


def _finish_all() -> None:
    for owner, (finish, thread) in list(_owners.items()):
        if thread is threading.current_thread():
            finish(owner)


os.register_at_fork(before=_finish_all)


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

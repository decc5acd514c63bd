"""SIGINT and SIGTERM, which end a command wherever they find it.

A KeyboardInterrupt alone does not: Python drops one that is raised in a fork's hooks or in a
finaliser, and CasADi turns it into other errors. So each signal is also remembered.
"""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cbmpc_ros.system import STOP_SIGNALS

_received: list[int] = []


@contextmanager
def heeded() -> Iterator[None]:
    """Raise KeyboardInterrupt on a signal, and again in place of any error that follows one."""

    def interrupt(number: int, _: object) -> None:
        _received.append(number)
        raise KeyboardInterrupt

    _received.clear()
    for number in STOP_SIGNALS:
        signal.signal(number, interrupt)
    try:
        yield
    except Exception:
        check()
        raise


def check() -> None:
    if _received:
        raise KeyboardInterrupt


class Deferred:
    """Inside, only `check` and `allow` raise for a signal. One that neither sees is dropped."""

    def __enter__(self) -> "Deferred":
        self._allowed = False
        self._handlers = {number: signal.signal(number, self._take) for number in STOP_SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        _received.clear()

    def allow(self, call: Callable[[], None]) -> None:
        """Make a call that may block, and that a signal may therefore cut short."""
        self._allowed = True
        try:
            check()
            call()
        finally:
            self._allowed = False

    def _take(self, number: int, _: object) -> None:
        _received.append(number)
        if self._allowed:
            self._allowed = False
            raise KeyboardInterrupt

"""Signs of life during long work."""

import threading
import time

from cbmpc_ros.cli.common import progress

# In seconds. Work that ends sooner says nothing.
INTERVAL = 5.0


class Ticker:
    """While it is entered, says every few seconds what is being done."""

    def __init__(self, stage: str) -> None:
        self._stage = stage
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> "Ticker":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def doing(self, stage: str) -> None:
        """Name the work that begins now."""
        self._stage = stage

    def _beat(self) -> None:
        began = time.monotonic()
        while not self._done.wait(INTERVAL):
            progress(f"{time.monotonic() - began:.0f} s: {self._stage}…")

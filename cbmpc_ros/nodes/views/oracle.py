"""The oracle's value of an episode, on that episode's noise, from a process of its own.

A large task's episode takes many seconds in calls that nothing interrupts. A process can be killed.
"""

import json
import os
import subprocess
import sys
from contextlib import suppress

from cbmpc_ros.episodes.algorithm import Ended, cautious_bayesian_mpc
from cbmpc_ros.episodes.learner import KnownTruth
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.loop import scored
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.model.arrays import plain
from cbmpc_ros.mpc.controller import Controller
from cbmpc_ros.system import die_with_parent


class Oracle:
    """Works on one episode at a time, and never makes its caller wait for it."""

    def __init__(self, setup: Setup) -> None:
        # The pipe is small and the description is not, so it goes in a file without a name.
        with open(os.memfd_create("setup"), "w+") as described:
            json.dump(setup.describe(), described, default=plain)
            described.seek(0)
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(os.getpid()), str(described.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                bufsize=0,
                pass_fds=[described.fileno()],
                # Ctrl-C is for the node, which then ends this process.
                start_new_session=True,
            )
        os.setpriority(os.PRIO_PROCESS, self._process.pid, 19)
        assert self._process.stdin and self._process.stdout
        self._questions = self._process.stdin
        self._answers = self._process.stdout
        os.set_blocking(self._answers.fileno(), False)
        self._asked: int | None = None
        self._known: dict[int, float] = {}

    def value(self, episode: int) -> float | None:
        """Return an episode's value if it is ready, and else see that it will be."""
        if self._asked is not None and (answer := self._answers.read(4096)) is not None:
            if not answer:
                raise CbmpcError("The oracle's process has ended.")
            self._known = {self._asked: float(answer)}
            self._asked = None
        if self._asked is None and episode not in self._known:
            self._asked = episode
            # A process that has ended shows at the next read.
            with suppress(BrokenPipeError):
                self._questions.write(b"%d\n" % episode)
        return self._known.get(episode)

    def close(self) -> None:
        self._process.kill()
        self._questions.close()
        self._answers.close()
        # On a busy machine, its priority makes it slow even to die.
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(0.2)


def _serve(parent: int, descriptor: int) -> None:
    die_with_parent(parent)
    # Solvers may print.
    answers = os.dup(1)
    os.dup2(2, 1)
    with open(descriptor) as file:
        described = json.load(file)
    setup = load(described["source"], described["overrides"])
    if changes := setup.differences(described):
        raise CbmpcError(f"{setup.source} was edited during the run: {'; '.join(changes)}.")
    plant = SimulatedPlant(setup)
    controller = Controller(setup.model, setup.config, log=None)
    asked = map(int, sys.stdin)
    for event in cautious_bayesian_mpc(KnownTruth(plant), controller, plant, asked):
        if isinstance(event, Ended):
            os.write(answers, b"%r\n" % scored(setup, event).value)


if __name__ == "__main__":
    try:
        _serve(*map(int, sys.argv[1:]))
    except CbmpcError as error:
        sys.exit(f"oracle: {error}")
    except BrokenPipeError:
        pass

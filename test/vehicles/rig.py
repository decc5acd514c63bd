"""The supervisor, the MAVLink link and the emulator in one process, on a simulated clock.

The messages are real and cross a loopback socket, but no result depends on the machine's load.
"""

import socket

import numpy as np
import pytest
from vehicles.physics import FastPhysics

from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.scoring import score
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.mpc.controller import Controller
from cbmpc_ros.plants.vehicle.emulation.server import MavlinkServer
from cbmpc_ros.plants.vehicle.emulation.world import World
from cbmpc_ros.plants.vehicle.flight import modelled_delay
from cbmpc_ros.plants.vehicle.mavlink import MavlinkLink
from cbmpc_ros.plants.vehicle.supervisor import FlightSupervisor, Stage

BOTH = pytest.mark.parametrize("kind", ["px4", "arducopter"])
SET_MODE = 176
TARGET = "SET_ATTITUDE_TARGET"
# Dry runs that plan all have so many states, and so share one compiled solver.
DRY_STEPS = 12


def free_url():
    with socket.socket(type=socket.SOCK_DGRAM) as trial:
        trial.bind(("127.0.0.1", 0))
        return f"udpin:127.0.0.1:{trial.getsockname()[1]}"


class Rig:
    """`policy(step, state)` stands for the controller, and may return None.

    `connect(rig)` may give another link and server than MAVLink's.
    """

    def __init__(self, kind="px4", config="flight", connect=None, **overrides):
        given = {key.replace("__", "."): value for key, value in overrides.items()}
        url = free_url()
        fixed = {"plant": "rotorpy", "vehicle.stack": "mavlink", "vehicle.url": url}
        self.setup = load(config, {**fixed, "vehicle.rotorpy.autopilot": kind, **given})
        self.model = self.setup.model
        config = self.setup.config
        self.world = World(self.setup)
        self.autopilot = self.world.autopilot
        self.radio = self.autopilot.radio
        self.estimator = self.autopilot.estimator
        self.airframe = self.world.airframe
        self.rotorpy = self.airframe._physics
        self.airframe._physics = FastPhysics(self.rotorpy, config.vehicle.rotorpy.airframe)
        self.link, self.server = (
            connect(self)
            if connect
            else (MavlinkLink(config.vehicle), MavlinkServer(self.autopilot, url))
        )
        delay = modelled_delay(self.setup.settings)
        self.supervisor = FlightSupervisor(self.model, config, self.link, self, delay)
        self.start = self.model.draw_start(np.random.default_rng(0))
        self.policy = lambda step, state: None
        self.sensing = True
        self.at_start = None
        self.asked = None
        self.step = None
        self.last = None
        self.clearance = None
        self.traces = []
        self.warnings = []
        self.path = []

    def close(self):
        self.link.close()
        self.server.close()

    def keep_clear(self, distances):
        self.clearance = distances

    def wait_at(self, state):
        self.at_start = state

    def observe(self, step, state, last, wants_command):
        self.step = step
        self.last = last
        self.asked = (step, state) if wants_command else None

    def finish(self, trace):
        self.traces.append(trace)
        self.asked = self.step = None

    def warn(self, text):
        self.warnings.append(text)

    def stall(self, seconds):
        """Let the world go on without the supervisor."""
        for _ in range(round(100 * seconds)):
            self.server.receive()
            if reading := self.autopilot.step():
                self.server.publish(reading)
            self.path.append(self.airframe.state["x"])

    def tick(self):
        self.stall(0.01)
        if self.sensing and self.airframe.steps % 10 == 0:
            self.supervisor.sense(self.world.sense())
        self.supervisor.tick(self.airframe.time)
        asked = self.asked
        self.asked = None
        if asked and (command := self.policy(*asked)):
            self.supervisor.command(command, 0.0)

    def until(self, condition, seconds=40):
        end = self.airframe.time + seconds
        while not condition():
            assert self.airframe.time < end, (self.supervisor.stage, self.supervisor.advice)
            self.tick()

    def wait(self, seconds):
        for _ in range(round(100 * seconds)):
            self.tick()

    def prepare(self):
        self.at_start = None
        self.supervisor.prepare(self.start)

    def engage(self):
        """Do as the operator does."""
        self.until(
            lambda: self.supervisor.stage is Stage.STANDBY and self.autopilot.switch("external")
        )
        self.until(lambda: self.supervisor.stage is not Stage.STANDBY)

    def begin(self, steps=0):
        """Fly the first steps of an episode."""
        self.prepare()
        self.engage()
        self.supervisor.run()
        self.until(lambda: self.step == steps)

    def learn(self, count):
        """Yield episodes flown with the real estimator and controller."""
        setup = self.setup
        learner = Learner(setup)
        controller = Controller(self.model, setup.config)

        def policy(step, state):
            if self.last and (lag := self.last.lag):
                controller.catch_up(lag.readings, lag.pending)
            return controller.command(step, state, self.last.input if self.last else None)

        self.policy = policy
        for index in range(count):
            self.prepare()
            if self.supervisor.stage is Stage.WAITING and not setup.config.vehicle.dry_run:
                self.engage()
            self.until(lambda: self.at_start is not None)
            sample = learner.sample()
            self.supervisor.theta = sample.mean
            controller.clearance = self.clearance
            controller.begin(sample, self.at_start, index, hint=controller.hint)
            self.supervisor.run()
            self.until(lambda index=index: len(self.traces) > index)
            learner.learn(self.traces[-1])
            yield score(self.model, setup.config.caution, index, self.traces[-1], sample)


def steady(model):
    """Return a policy that only damps the velocity."""
    return lambda step, state: Command(model.safe_input(state))


def constant(*values):
    return lambda step, state: Command(np.array(values, dtype=float))

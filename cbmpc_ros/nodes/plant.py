"""The simulated plant's node, in lockstep or by the node's clock."""

import numpy as np
from rclpy.node import Node

from cbmpc_ros.episodes.plant import Boundary, SimulatedPlant
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.nodes.protocol.clock import NodeTime
from cbmpc_ros.nodes.protocol.messages import Sampled
from cbmpc_ros.nodes.protocol.plant_side import PlantSide
from cbmpc_ros.plants.clock import PlantClock


class PlantNode(PlantSide):
    """In real time, step k ends at the start time plus (k + 1)·dt, however late this process runs.

    A command that has not been received by its deadline is a miss, whichever process was slow.
    """

    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        self._plant = SimulatedPlant(self.setup)
        self._command: Command | None = None
        self._latency = np.nan
        self._began = 0.0
        self._clock = PlantClock(NodeTime(node))
        period = self._clock.poll_seconds(self.model.dt) if self._clock.simulated else self.model.dt
        self._timer = self.every(period, self._tick) if self.config.realtime else None
        self._reveals = self.setup.method.knows_truth and not self.model.endless
        if self._reveals:
            self.advertise(Sampled)

    def on_prepare(self, episode: int) -> None:
        resumption = self.directive.resumption if self.directive else None
        self._plant.reset(episode, self.timeline, resumption.boundary if resumption else None)
        self._reveal()
        self.wait_at(self._plant.reading)

    def on_run(self) -> None:
        self._command = None
        self._latency = np.nan
        self._began = self._clock.now()
        if self._timer:
            self._timer.reset()
        self.observe(0, self._plant.reading, None)

    def on_command(self, command: Command, latency: float) -> None:
        if self.config.lockstep:
            self._advance(command, latency)
            return
        self._latency = latency
        if self._elapsed() <= self.config.ros.deadline:
            self._command = command

    def on_abort(self) -> None:
        self.finish(self._plant.finish("stopped"))

    def proposal(self) -> tuple[Array | None, bool]:
        return self._plant.proposal, False

    def repeat(self) -> None:
        super().repeat()
        self.waiting_for = self._clock.problem() if self.config.realtime else ""
        if self.waiting_for:
            self.log.info(f"Waiting: {self.waiting_for}.", throttle_duration_sec=10.0)
        if self._report and not self.running:
            self._reveal()

    def _reveal(self) -> None:
        if self._reveals and self.attempt:
            self.send(Sampled(self.attempt, Sample.certain(self._plant.truth)))

    def _elapsed(self) -> float:
        """Return the time since the present step began, in steps."""
        return (self._clock.now() - self._began) / self.model.dt - self._plant.step_number

    def _tick(self) -> None:
        # A timer may fire a hair early, and after a stall several steps may be over.
        while self.running and self._elapsed() > 0.99:
            safe = Command(self._plant.safe_input, Status.MISSED)
            command = self._command or safe
            latency = self._latency
            self._command = None
            self._latency = np.nan
            if command is safe:
                self.log.warning(
                    "No command came in time, so the safe input was applied. On a busy computer, "
                    "set `ros.priority`.",
                    throttle_duration_sec=1.0,
                )
            self._advance(command, latency)

    def _advance(self, command: Command, latency: float) -> None:
        plant = self._plant
        self.fix_signals(plant.step_number + 1)
        plant.timeline = self.timeline
        step = plant.apply(command, latency)
        outcome = plant.outcome
        if step:
            self.observe(plant.step_number, step.reading, step, outcome is None)
        if not outcome:
            return
        trace = plant.finish(outcome)
        if (boundary := Boundary.after(trace)) and self.may_go_on and self.attempt:
            self.go_on(trace)
            self._began += len(trace.table) * self.model.dt
            plant.reset(self.attempt.episode, self.timeline, boundary)
            self.observe(0, plant.reading, step)
        else:
            self.finish(trace)

"""States, inputs and parameters by name, with stamps, for `ros2 topic echo` and plotting tools.

JointState is the standard message that pairs names with numbers, and PlotJuggler knows it.
"""

import array
from functools import partial

import numpy as np
from builtin_interfaces.msg import Time
from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import Header

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.nodes.protocol.messages import Observation, latched
from cbmpc_ros.nodes.views.lazy_publisher import LazyPublisher
from cbmpc_ros.nodes.views.moment import own_states
from cbmpc_ros.nodes.views.watch import Watch

# A lockstep run makes steps far faster than a plotting tool takes them.
_DEPTH = 100


class NamedValues:
    def __init__(self, node: Node, model: Model) -> None:
        self._clock = node.get_clock()
        self._model = model
        stepwise = {
            "state": own_states(model),
            "input": model.input_names,
            "measurement": model.reading_names if model.sensors else [],
            "signal": list(model.signals),
        }
        self._names = {topic: names for topic, names in stepwise.items() if names}
        self.of_steps = {
            topic: LazyPublisher(node, JointState, f"cbmpc/view/{topic}", _DEPTH)
            for topic in self._names
        }
        self.of_episodes = {
            topic: LazyPublisher(node, JointState, f"cbmpc/view/{topic}", latched())
            for topic in ("parameters/mean", "parameters/std", "parameters/sample")
        }
        self._latest: dict[str, tuple[Time, Array, int]] = {}
        self._stamped: tuple[object, int, Time] | None = None
        self._news = 0

    def on_observation(self, watch: Watch, observation: Observation) -> None:
        """Publish a step that `watch` has just taken as its newest."""
        now = self._clock.now().to_msg()
        attempt = observation.tag.attempt
        step = observation.number
        self._keep("state", now, watch.states[observation.step])
        self._keep("measurement", now, observation.state)
        self._keep("signal", now, observation.present)
        if observation.last:
            # The plant reports an input when its step is over, but it acted from the step's start.
            follows = self._stamped and self._stamped[:2] == (attempt, step - 1)
            began = self._stamped[2] if self._stamped and follows else now
            self._keep("input", began, observation.last.input)
        self._stamped = attempt, step, now
        self.update()

    def on_sample(self, watch: Watch) -> None:
        now = self._clock.now().to_msg()
        belief = watch.belief
        parts = belief.mean, belief.std, belief.parameters
        for topic, values in zip(self.of_episodes, parts, strict=True):
            self._keep(topic, now, values)
        self.update()

    def update(self) -> None:
        """Send the latest values to whoever lacks them."""
        for topic, publisher in (self.of_steps | self.of_episodes).items():
            if topic in self._latest:
                publisher.show(self._latest[topic][2], partial(self._message, topic))

    def forget_steps(self) -> None:
        """Drop what is about to grow old unseen."""
        self._latest = {k: v for k, v in self._latest.items() if k not in self.of_steps}

    def _keep(self, topic: str, stamp: Time, values: Array) -> None:
        self._news += 1
        self._latest[topic] = stamp, values, self._news

    def _message(self, topic: str) -> JointState:
        stamp, values, _ = self._latest[topic]
        if topic not in self._names:
            self._names[topic] = self._model.parameter_names
        names = self._names[topic]
        numbers = array.array("d", np.asarray(values[: len(names)], dtype=float).tobytes())
        return JointState(header=Header(stamp=stamp), name=names, position=numbers)

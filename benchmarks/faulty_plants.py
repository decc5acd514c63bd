"""A carriage that should park just short of an end stop, and how its rig may go wrong."""

from dataclasses import dataclass

import numpy as np

from cbmpc_ros import Task

DT, STEPS = 0.05, 30
MEAN, STD = np.array([2.0, 1.0]), np.array([0.4, 0.3])
NOISE, SENSOR_NOISE = np.array([0.001, 0.005]), np.array([0.002, 0.05])


def build(declare: str = "") -> Task:
    """State the task, which may `declare` the condition `sensor`, `posonly` or `delay`."""
    task = Task("carriage", states=["x", "speed"], inputs=["drive"], dt=DT, steps=STEPS + 1)
    x, speed, drive = task["x"], task["speed"], task["drive"]
    theta = task.parameter("theta", 2, mean=MEAN, std=STD)
    task.set_dynamics(
        {"x": x + DT * speed, "speed": speed + DT * (theta[0] * drive - theta[1] * speed)},
        noise=NOISE,
    )
    task.set_cost(stage=(1 - x) ** 2 + drive**2 / 1000, terminal=speed**2)
    task.bound("x", -1.0, 1.0)
    task.bound("drive", -4.0, 4.0)
    task.set_start(0.0)
    if declare == "sensor":
        task.set_measurements({"x": x, "speed": speed}, noise=SENSOR_NOISE)
    if declare == "posonly":
        task.set_measurements({"x": x}, noise=SENSOR_NOISE[0])
    if declare == "delay":
        task.set_delay(1)
    return task


@dataclass(frozen=True)
class Condition:
    """The fault begins in the episode `onset`. `kind` is the warning that points the right way."""

    kind: str | None
    onset: int = 0
    episodes: int = 6


CONDITIONS = {
    "clean": Condition(None),
    "glitch": Condition("outliers", 1),
    "glitchsmall": Condition("outliers", 1),
    "glitchfirst": Condition("outliers"),
    "burst": Condition("outliers", 1),
    "twice": Condition("outliers", 1),
    "stuck": Condition("stuck", 1),
    "stuckpos": Condition("stuck", 1),
    "sensor": Condition("sensor_noise"),
    "posonly": Condition("sensor_noise"),
    "delay": Condition("delay"),
    "coulomb": Condition("misfit"),
    "noisy": Condition("noise"),
    "change": Condition("change", 10, 16),
    "midchange": Condition("change", 3, 7),
    "drift": Condition("drift", 2, 14),
}


class Carriage:
    """One system drawn from the prior. `truth` holds its present gain and damping."""

    def __init__(self, name: str, rng: np.random.Generator) -> None:
        self._name, self._onset, self._rng = name, CONDITIONS[name].onset, rng
        self.truth = rng.normal(MEAN, STD)
        self._fault_step = int(rng.integers(0 if name == "glitchfirst" else 4, STEPS - 10))

    def reset(self, episode: int) -> np.ndarray:
        self.state, self._episode, self._step, self._under_way = np.zeros(2), episode, 0, 0.0
        if self._name == "change" and episode == self._onset:
            self.truth = 0.7 * self.truth
        if self._name == "drift" and episode >= self._onset:
            self.truth = self.truth * [0.98, 1.01]
        return self._read()

    def apply(self, drive: float) -> np.ndarray:
        if self._name == "midchange" and (self._episode, self._step) == (self._onset, 6):
            self.truth = 0.7 * self.truth
        if self._name == "delay":
            drive, self._under_way = self._under_way, drive
        speed = self.state[1]
        friction = 0.8 * np.tanh(speed / 0.05) if self._name == "coulomb" else 0.0
        rate = np.array([speed, self.truth @ [drive, -speed] - friction])
        noise = NOISE * (4 if self._name == "noisy" else 1)
        self.state, self._step = self._rng.normal(self.state + DT * rate, noise), self._step + 1
        return self._read()

    def feedback(self) -> np.ndarray:
        """Return the input of a well-damped PD law on the true state."""
        return np.clip([40 * (0.9 - self.state[0]) - 9 * self.state[1]], -4, 4)

    def _read(self) -> np.ndarray:
        name, reading = self._name, self.state.copy()
        since = self._step - self._fault_step if self._episode == self._onset else -1
        if name in ("sensor", "posonly"):
            reading = self._rng.normal(reading, SENSOR_NOISE)
        if name == "posonly":
            reading[1] = (reading[0] - self._last[0]) / DT if self._step else 0.0
        if name.startswith("glitch") and since == 0:
            # A jump of the position, and the speed that a difference makes of it.
            reading += (0.05 if name == "glitchsmall" else 0.3) * np.array([1, 1 / DT])
        if name == "burst" and 0 <= since < 3:
            reading = self._rng.normal(reading, [0.3, 3.0])
        if name == "stuck" and 0 <= since < 10:
            reading[1] = self._last[1]
        if name == "stuckpos" and 0 <= since < 10:
            reading[0] = self._last[0]
        if name == "twice" and 0 <= since < 2:
            reading[0] -= 0.3
        self._last = reading
        return reading

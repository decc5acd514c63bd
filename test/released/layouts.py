"""What each of the loop's topics must hold, by the released layouts and the run's own tables."""

import json

import numpy as np
from released.pins import meta, numbers, query

SCALARS = "reward", "status", "solve_time", "slack", "latency"


class Stored:
    """An episode from the run's tables. Each topic's method checks the data after the header."""

    def __init__(self, folder, index):
        (self.row,) = query(folder, f"SELECT * FROM episodes WHERE episode = {index}")
        self.steps = query(folder, f"SELECT * FROM steps WHERE episode = {index} ORDER BY step")
        self.rows = [numbers(step, *SCALARS, "input", "next_state") for step in self.steps]
        self.states = [numbers(self.row, "start"), *(numbers(s, "next_state") for s in self.steps)]

    def directive(self, data):
        assert data[0] in (0, 1, 2, 3) and np.isfinite(data).all()

    def request(self, data):
        assert not data.size

    def ready(self, data):
        assert np.isfinite(data).all()

    def sample(self, data):
        belief = numbers(self.row, "sample", "mean", "std")
        std = numbers(self.row, "std")
        np.testing.assert_array_equal(data[1 : 1 + belief.size], belief)
        root = data[1 + belief.size :].reshape(std.size, int(data[0]))
        # The root leaves out the parameters that move no state.
        lengths = np.linalg.norm(root, axis=1)
        assert lengths[0] > 0
        np.testing.assert_allclose(lengths[lengths > 0], std[lengths > 0])

    def observation(self, data):
        step = int(data[0])
        assert data[1] == (step < len(self.rows)) or (step, data[1]) == (0, 0)
        np.testing.assert_array_equal(data[2:], self.observed(step))

    def observed(self, step):
        return self.rows[step - 1] if step else self.states[0]

    def command(self, data):
        step = self.steps[int(data[0])]
        np.testing.assert_array_equal(data[1:4], numbers(step, "status", "solve_time", "slack"))
        np.testing.assert_allclose(data[4:], numbers(step, "input"), atol=1e-6)

    def plan(self, data):
        step, count, ahead = data[:3].astype(int)
        size = self.states[0].size
        assert count == len(self.states) - step
        np.testing.assert_allclose(data[3 : 3 + size], self.states[step], atol=1e-6)
        # The drone and the thermal task happen to have as many state constraints as states.
        margins = data[3 + count * size :].reshape(ahead, -1)
        assert margins.shape == (count - 1, size) and (margins > 0).all() and (margins <= 1).all()

    def record(self, data):
        np.testing.assert_array_equal(data, self.recorded())

    def recorded(self):
        head = numbers(self.row, "final_reward", "mean_reward", "start")
        return np.concatenate([[len(self.rows)], head, *self.rows])

    episode = record


class StoredWithSensorsAndSignals(Stored):
    """An episode under `adaptive`, of a task with measurements and with a signal from a topic."""

    def __init__(self, folder, index):
        super().__init__(folder, index)
        self.readings = self._by_state(folder, "measurements", index)
        self.signals = self._by_state(folder, "signals", index)

    @staticmethod
    def _by_state(folder, table, index):
        rows = query(folder, f"SELECT value FROM {table} WHERE episode = {index} ORDER BY step")
        return [numbers(row, "value") for row in rows]

    def sample(self, data):
        std = numbers(self.row, "std")
        end = 1 + std.size * (3 + int(data[0]))
        super().sample(data[:end])
        # One for each state, and two for the rewards.
        levels = self.states[0].size + 2
        assert data[end] > 0
        rows, columns, values = data[end + levels :].reshape(3, -1)
        covariance = np.zeros((std.size, std.size))
        covariance[rows.astype(int), columns.astype(int)] = values
        np.testing.assert_allclose(np.diag(covariance), std**2)

    def observed(self, step):
        before = numbers(self.steps[step - 1], *SCALARS, "input") if step else []
        return np.concatenate([before, self.readings[step], *self.signals[step:]])

    def recorded(self):
        return np.concatenate([super().recorded(), *self.readings, *self.signals])


def assert_layouts(heard, folder, kind=Stored):
    """Check the messages, by topic, that were heard of the episodes that the run has finished."""
    finished = query(folder, "SELECT episode FROM episodes WHERE outcome IS NOT NULL")
    episodes = {}
    run_number = meta(folder, "run")
    for topic, messages in heard.items():
        for message in messages:
            version, number, attempt, episode = message.data[:4]
            assert (version, number) == (1, run_number) and attempt.is_integer()
            if episode < len(finished):
                if episode not in episodes:
                    episodes[episode] = kind(folder, int(episode))
                getattr(episodes[episode], topic)(np.array(message.data[4:]))
                if topic in ("record", "episode"):
                    assert message.layout.dim[0].label == "complete"


def label(message):
    return json.loads(message.layout.dim[0].label)

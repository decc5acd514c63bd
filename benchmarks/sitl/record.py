"""What was seen in a trial, and the verdict on it."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Sample(NamedTuple):
    """`position` and `velocity` are true. `estimate` is the autopilot's of both, in one frame."""

    time: float
    position: np.ndarray
    velocity: np.ndarray
    estimate: np.ndarray
    mode: str
    armed: bool
    stage: str


class Record:
    """Times are seconds since the trial began. `box` is the flight box's two corners."""

    def __init__(self, box: np.ndarray) -> None:
        self.box = box
        self.samples: list[Sample] = []
        self.events: list[tuple[float, str]] = []
        self.figures: dict[str, Any] = {}
        self.failures: list[str] = []

    def since(self, time: float) -> list[Sample]:
        return [sample for sample in self.samples if sample.time >= time]

    def path(self, since: float, until: float = np.inf) -> np.ndarray:
        return np.array([sample.position for sample in self.since(since) if sample.time <= until])

    def clearance(self, since: float, until: float = np.inf) -> float:
        """Return the least true distance to the box's faces, which is negative outside it."""
        path = self.path(since, until)
        return float(min((path - self.box[0]).min(), (self.box[1] - path).min()))

    def modes(self, since: float) -> set[str]:
        return {sample.mode for sample in self.since(since)}

    def stages(self, since: float) -> set[str]:
        return {sample.stage for sample in self.since(since)}

    def report(self, **figures: Any) -> None:
        for name, value in figures.items():
            if isinstance(value, float):
                # JSON has no infinity, which here stands for never.
                value = round(float(value), 3) if np.isfinite(value) else None
            self.figures[name] = value

    def check(self, holds: Any, failure: str) -> None:
        if not holds:
            self.failures.append(failure)

    def at_most(self, limit: float, **figure: float) -> None:
        ((name, value),) = figure.items()
        self.report(**figure)
        self.check(value <= limit, f"{name} is {value:.3g}, over {limit:.3g}")

    def at_least(self, limit: float, **figure: float) -> None:
        ((name, value),) = figure.items()
        self.report(**figure)
        self.check(value >= limit, f"{name} is {value:.3g}, under {limit:.3g}")

    def write(self, folder: Path, lines: list[tuple[float, str]]) -> None:
        """Write the package's log among the events, and the track."""
        marked = [(time, f"** {text}") for time, text in self.events]
        ordered = sorted(lines + marked, key=lambda entry: entry[0])
        (folder / "product.log").write_text("".join(f"{t:7.2f}  {text}\n" for t, text in ordered))
        motion = ["x", "y", "z", "vx", "vy", "vz"]
        events = self.events[::-1]
        with (folder / "track.csv").open("w", newline="") as file:
            table = csv.writer(file)
            estimated = [f"estimated_{name}" for name in motion]
            table.writerow(["time", *motion, *estimated, "mode", "armed", "stage", "events"])
            for s in self.samples:
                happened = []
                while events and events[-1][0] <= s.time:
                    happened.append(events.pop()[1])
                numbers = [f"{n:.3f}" for n in (s.time, *s.position, *s.velocity, *s.estimate)]
                table.writerow([*numbers, s.mode, int(s.armed), s.stage, "; ".join(happened)])

"""What the checks of the data expect of a model: the values of `learning.checks`."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class CheckSettings:
    """Which checks run, and how strictly.

    Attributes:
        judges: Any do. Otherwise every reading is believed and learnt at the stated noise.
        explains: The model should fit closely. So its errors are put down to a delay, a load, the
            sensors or a false record if they can be. They are reported and widen the margins, and
            the controller answers them within the episode. Otherwise they are only discounted.
        outlier_factor: How many times further out than for Gaussian noise an outlier must lie.
        input_margin: How far beyond its bounds a recorded input is suspect, in their widths.
        change_steps: The steps for which a change of the plant must last.
        change_gain: What a change must gain for each measurement, in −2·log likelihood.
        patience: The most wild readings in a row that the controller replaces by the model's.
    """

    judges: bool = True
    explains: bool = True
    outlier_factor: float = 1.0
    # More than a logger's overshoot.
    input_margin: float = 0.5
    change_steps: int = 0
    change_gain: float = 0.0
    patience: int = 3


FULL = CheckSettings()
ROUGH = CheckSettings(
    explains=False,
    # Such a model's errors have heavy tails.
    outlier_factor=2.0,
    # A pilot does command a few widths more, where the model errs too much to judge.
    input_margin=5.0,
    # A change must outlast a gust.
    change_steps=30,
    # Any refit gains something, so a change must also have trebled the residuals.
    change_gain=math.log(3.0**2),
    # A vehicle's supervisor watches its estimate, and the model is too poor to coast on.
    patience=1,
)
CHECKS = {"full": FULL, "rough": ROUGH, "off": CheckSettings(judges=False, explains=False)}

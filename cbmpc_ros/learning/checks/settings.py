"""What the checks of the data expect of a model, and the limits that they share."""

from dataclasses import dataclass

# The chance that one test, over all outputs, fires in an episode that fits the model. There are
# seven, which makes 0.2% of 60-episode runs. That leaves room below 1% for the fading sums, whose
# tails are a little heavier than those that they are tested by.
FALSE_ALARM = 5e-6
# A reading this many standard deviations off is wild: clean data do that once in 10¹¹.
WILD = 7.0
# So many wild readings in a row are ridden out on the model. After that the sensors are right.
PATIENCE = 3
# After this many steps the model alone is too far off to say that the readings have come back.
RETURN = 6
# A median of fewer measurements says too little about their noise.
LEAST_FOR_SCALE = 5


@dataclass(frozen=True)
class CheckSettings:
    """Which checks run, and how strictly. The defaults suit a model that should fit closely.

    Attributes:
        trusts_stated_noise: Residuals are judged by the stated noise until a test refutes it.
            Otherwise they are always judged by their own recent size, if that is larger.
        outlier_factor: How many times further out than for Gaussian noise an outlier must lie.
        input_margin: How far beyond its bounds a recorded input is suspect, in their widths.
        change_steps: The steps for which a change of the plant must last.
        change_gain: What a change must gain for each measurement, in −2·log likelihood, beyond
            what makes it significant.
        widens_prior: A change may lead to parameters outside the prior.
        finds_small_changes: A change is also found where it makes no outliers: by Chow's test, by
            the scores that show a drift, and by a rare measurement that is off twice alike.
        finds_false_records: A wrongly recorded input near its bounds is looked for, and so is a
            start that was not as stated.
        finds_delay: A delay that the task does not state is looked for.
        finds_sensor_noise: Sensor noise that the task does not state is looked for.
        finds_misfit: Residuals that are too large or systematic are reported, and fade what was
            learnt before. Otherwise they are only discounted.
        widens_margins: Noise beyond the stated level is passed on to the controller's margins.
        patience: The most wild readings in a row that the controller replaces by the model's
            prediction, where the states are read directly.
        replaces_stuck: The controller's prediction also replaces such a reading if it is stuck.
    """

    trusts_stated_noise: bool = True
    outlier_factor: float = 1.0
    # More than a logger's overshoot.
    input_margin: float = 0.5
    change_steps: int = LEAST_FOR_SCALE
    change_gain: float = 0.0
    widens_prior: bool = True
    finds_small_changes: bool = True
    finds_false_records: bool = True
    finds_delay: bool = True
    finds_sensor_noise: bool = True
    finds_misfit: bool = True
    widens_margins: bool = True
    patience: int = PATIENCE
    replaces_stuck: bool = True


EXACT_MODEL = CheckSettings()
APPROXIMATE_MODEL = CheckSettings(
    trusts_stated_noise=False,
    # Its errors have heavy tails.
    outlier_factor=2.0,
    # A pilot does command a few widths more, where the model errs too much to judge.
    input_margin=5.0,
    # A change must outlast a gust.
    change_steps=30,
    # Any refit gains something, so a change must also treble the residuals: 3² − 1 a row.
    change_gain=8.0,
    # The next flight is planned on these steps.
    widens_prior=False,
    # The best fit moves with the path flown, and two flights that a gust cut short look alike.
    finds_small_changes=False,
    # The model's own errors would pass for any of these.
    finds_false_records=False,
    finds_delay=False,
    finds_sensor_noise=False,
    finds_misfit=False,
    widens_margins=False,
    # A vehicle's supervisor watches its estimate, and the model is too poor to coast on.
    patience=1,
    replaces_stuck=False,
)


def settings_for(approximate: bool) -> CheckSettings:
    """Return the settings for a model that is `approximate`, as any of a vehicle is, or is not."""
    return APPROXIMATE_MODEL if approximate else EXACT_MODEL

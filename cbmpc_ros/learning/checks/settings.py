"""What the checks of the data expect of a model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CheckSettings:
    """`approximate` says that the model is not expected to fit closely, as on a real vehicle."""

    approximate: bool = False


EXACT_MODEL = CheckSettings()
APPROXIMATE_MODEL = CheckSettings(approximate=True)


def settings_for(on_vehicle: bool) -> CheckSettings:
    """Return the settings of a run. No model is expected to fit a vehicle closely."""
    return APPROXIMATE_MODEL if on_vehicle else EXACT_MODEL

"""Which executables stand for the plant."""

from cbmpc_ros.config.schema import Config
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError
from cbmpc_ros.plants.robot.checks import check_robot


def plant_executables(setup: Setup) -> list[str]:
    config = setup.config
    if config.plant == "robot":
        check_robot(setup)
        return ["robot"]
    if config.plant == "simulation":
        return ["plant"]
    if config.vehicle.dry_run and config.resume:
        raise InputError(
            "A dry run would add empty episodes to the run that it resumes. "
            "Give it a folder of its own, or set 'vehicle.dry_run' to false."
        )
    if config.plant == "vehicle":
        return ["vehicle"]
    check_emulated(config)
    return ["vehicle", "rotorpy"]


def check_emulated(config: Config) -> None:
    """Refuse a simulation whose link would lead anywhere but to the emulator."""
    vehicle = config.vehicle
    if vehicle.stack not in ("mavlink", "ros"):
        raise InputError(
            f"'vehicle.stack' is {vehicle.stack}, which rotorpy's emulator does not speak. "
            "With `plant: rotorpy`, choose mavlink or ros."
        )
    if vehicle.stack == "mavlink" and not vehicle.url.startswith("udpin:127.0.0.1:"):
        raise InputError(
            f"'vehicle.url' is {vehicle.url}, but rotorpy's emulator stays on this machine. "
            "With `plant: rotorpy`, use udpin:127.0.0.1:PORT."
        )

"""Which executables stand for the plant. It needs no ROS."""

from cbmpc_ros.model.config import Config


def plant_executables(config: Config) -> list[str]:
    return {"simulation": ["plant"], "vehicle": ["vehicle"], "rotorpy": ["vehicle", "rotorpy"]}[
        config.plant
    ]

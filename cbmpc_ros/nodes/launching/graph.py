"""The graph of a run, as both `cbmpc run` and the launch files start it. It needs no ROS."""

import json
import socket
from dataclasses import dataclass, field

from cbmpc_ros.config.schema import Config
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.nodes.launching.orders import MANAGER
from cbmpc_ros.nodes.launching.places import take_place
from cbmpc_ros.nodes.launching.plants import plant_executables
from cbmpc_ros.nodes.protocol.liveness import roles

OPTIONAL = ("visualiser",)


@dataclass(frozen=True)
class Graph:
    """Executables of this package, which all get the same namespace, parameters and environment.

    The run ends with the manager, or with a failure of any executable that is not `optional`.
    """

    setup: Setup
    executables: list[str]
    namespace: str
    environment: dict[str, str]
    notice: str
    claim: socket.socket = field(repr=False)
    optional: tuple[str, ...] = OPTIONAL

    def aftermath(self, executable: str) -> str:
        return aftermath(self.setup.config, executable)

    @property
    def parameters(self) -> dict[str, str]:
        return parameters(self.setup)


def executables(setup: Setup) -> list[str]:
    estimator = ["estimator"] if "estimator" in roles(setup.model) else []
    loop = ["controller", *estimator, *plant_executables(setup), MANAGER]
    return loop + ["visualiser"] * setup.config.ros.visualiser


def parameters(setup: Setup) -> dict[str, str]:
    return {"config": str(setup.source), "overrides": json.dumps(setup.overrides, default=str)}


def aftermath(config: Config, executable: str) -> str:
    """Say what the operator must know when this executable has failed."""
    if executable == "robot" and not config.robot.dry_run:
        return " A robot that was enabled is left with its safe input. Check that it is at rest."
    if executable != "vehicle" or config.vehicle.dry_run:
        return ""
    return " If the vehicle is in the air, TAKE OVER: it is being left to its autopilot."


def movable(config: Config) -> bool:
    """Whether the run may step aside for another. A real plant stays where it is, so it may not."""
    return config.plant in ("simulation", "rotorpy")


def describe(setup: Setup) -> Graph:
    """Describe a run's graph, and claim a place in which no other run on this machine is."""
    setup = setup.with_folder()
    config = setup.config
    names = executables(setup)
    place = take_place(config.ros.namespace, network=config.ros.network, movable=movable(config))
    return Graph(setup, names, place.namespace, place.environment, place.notice, place.claim)

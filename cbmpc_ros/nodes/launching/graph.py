"""The graph of a run, as both `cbmpc run` and the launch files start it. It needs no ROS."""

import errno
import hashlib
import json
import os
import socket
from dataclasses import dataclass, field

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.launching.plants import plant_executables

MANAGER = "episode_manager"
# What a node is given to end in: long enough for a vehicle to be handed back to its autopilot.
GRACE_SECONDS = 10.0
# The domain ids whose ports stay clear of Linux's ephemeral ones.
_DOMAINS = range(102)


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
    optional: tuple[str, ...] = ("visualiser",)

    def aftermath(self, executable: str) -> str:
        """Say what the operator must know when this executable has failed."""
        if executable != "vehicle" or self.setup.config.vehicle.dry_run:
            return ""
        return " If the vehicle is in the air, TAKE OVER: it is being left to its autopilot."

    @property
    def parameters(self) -> dict[str, str]:
        return {
            "config": str(self.setup.source),
            "overrides": json.dumps(self.setup.overrides, default=str),
        }


def isolation(network: bool) -> dict[str, str]:
    """Return the environment that keeps DDS on this machine, unless `network` is asked for.

    The user's own value is no such request, since sourcing ROS sets it to SUBNET.
    """
    if network:
        return {}
    # Humble knows only the older variable; later releases warn about it.
    older = {"ROS_LOCALHOST_ONLY": "1"} if os.environ.get("ROS_DISTRO") == "humble" else {}
    return {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", **older}


def describe(setup: Setup) -> Graph:
    """Describe a run's graph, and claim a place in which no other run on this machine is."""
    setup = setup.with_folder()
    ros = setup.config.ros
    given = os.environ.get("ROS_DOMAIN_ID", "")
    wanted = given.lstrip("0") or "0", "/" + ros.namespace.strip("/")
    place, number = wanted, 0
    while (held := claim(" ".join(place))) is None:
        if setup.config.plant in ("robot", "vehicle"):
            raise InputError(
                f"Another run is using the namespace {wanted[1]} on ROS domain {wanted[0]}. "
                "Stop it, or set `ros.namespace`."
            )
        number += 1
        # A domain that the user chose is kept.
        if given or number not in _DOMAINS:
            place = wanted[0], f"{wanted[1].rstrip('/')}/run{number + 1}"
        else:
            place = str(number), wanted[1]
    notice = f"Another run is active, so this one is in {place[1]} on ROS domain {place[0]}."
    executables = ["controller", "estimator", *plant_executables(setup), MANAGER]
    return Graph(
        setup,
        executables + ["visualiser"] * ros.visualiser,
        place[1],
        {**isolation(ros.network), "ROS_DOMAIN_ID": place[0]},
        "" if place == wanted else notice,
        held,
    )


def claim(name: str) -> socket.socket | None:
    """Bind an abstract socket name, which carries no traffic and is freed when its holders end."""
    holder = socket.socket(socket.AF_UNIX)
    try:
        holder.bind(b"\0cbmpc_ros-" + hashlib.sha256(name.encode()).hexdigest().encode())
    except OSError as error:
        holder.close()
        if error.errno != errno.EADDRINUSE:
            raise
        return None
    return holder

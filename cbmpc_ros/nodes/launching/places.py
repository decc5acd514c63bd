"""Where a run lives: its domain, its namespace and how far it is seen. It needs no library."""

import errno
import hashlib
import os
import socket
from dataclasses import dataclass, field

from cbmpc_ros.errors import InputError

# The domain ids whose ports stay clear of Linux's ephemeral ones.
_DOMAINS = range(102)


@dataclass(frozen=True)
class Place:
    """No other run on this machine takes it while `claim` is open."""

    namespace: str
    environment: dict[str, str]
    notice: str
    claim: socket.socket = field(repr=False)


def isolation(network: bool) -> dict[str, str]:
    """Return the environment that keeps DDS on this machine, unless `network` is asked for.

    The user's own value is no such request, since sourcing ROS sets it to SUBNET.
    """
    if network:
        return {}
    # Humble knows only the older variable; later releases warn about it.
    older = {"ROS_LOCALHOST_ONLY": "1"} if os.environ.get("ROS_DISTRO") == "humble" else {}
    return {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", **older}


def isolation_hides() -> bool:
    """Whether an isolated run is hidden even from nodes that have this process's environment."""
    older = "ROS_LOCALHOST_ONLY"
    return older in isolation(network=False) and os.environ.get(older) != "1"


def within(outer: str, namespace: str) -> str:
    """Return a namespace as an absolute one. As in ROS, a leading slash ignores the outer one."""
    whole = namespace if namespace.startswith("/") else f"{outer}/{namespace}"
    return "/" + "/".join(filter(None, whole.split("/")))


def take_place(namespace: str, *, network: bool, movable: bool, keep_domain: bool = False) -> Place:
    """Claim the namespace on the user's domain or, if it is taken, the next free place."""
    given = os.environ.get("ROS_DOMAIN_ID", "")
    wanted = given.lstrip("0") or "0", within("", namespace)
    place = wanted
    number = 0
    while (held := claim(" ".join(place))) is None:
        if not movable:
            raise InputError(
                f"Another run is using the namespace {wanted[1]} on ROS domain {wanted[0]}. "
                "Stop it, or set `ros.namespace`."
            )
        number += 1
        # A domain that the user chose is kept.
        if given or keep_domain or number not in _DOMAINS:
            place = wanted[0], within(wanted[1], f"run{number + 1}")
        else:
            place = str(number), wanted[1]
    notices = []
    if place != wanted:
        notices.append(
            f"Another run is active, so this one is in {place[1]} on ROS domain {place[0]}."
        )
    if isolation_hides() and not network:
        notices.append(
            "On Humble, only nodes with ROS_LOCALHOST_ONLY=1 can see this run. In other terminals, "
            "run `export ROS_LOCALHOST_ONLY=1; ros2 daemon stop`, or set `ros.network` to true."
        )
    environment = {**isolation(network), "ROS_DOMAIN_ID": place[0]}
    return Place(place[1], environment, " ".join(notices), held)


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

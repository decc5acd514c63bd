"""What a launch file and the nodes' Python tell each other, as JSON. It needs no library.

`ros2 launch` runs on the system's Python, which may lack our libraries, and its process belongs to
whoever includes us. So the config and the task's code are loaded by a process of the nodes' own.
"""

from dataclasses import dataclass
from typing import Any

MANAGER = "episode_manager"
# With this flag, the manager's executable starts no node: it answers a request with `Orders`.
PREPARE = "--prepare-launch"
# Before `config` and `overrides`, it tells a node that all other parameters have been folded in.
RESOLVED = "cbmpc_launch."
# In a node's environment, "1" tells it ahead of its config that `ros.network` is set.
NETWORKED = "CBMPC_NETWORKED"
# What a node is given to end in: long enough for a vehicle to be handed back to its autopilot.
GRACE_SECONDS = 10.0


@dataclass(frozen=True)
class LaunchRequest:
    """`given` and `defaults` are the arguments' texts by name, and `keys` their config keys.

    `inherited` are the including file's parameters: (name, value) pairs, and paths of files.
    """

    given: dict[str, str]
    defaults: dict[str, str]
    keys: dict[str, str]
    strangers: list[str]
    inherited: list[Any]
    outer_namespace: str
    alone: bool
    # Whether anything in or around the launch asks for a dry run.
    dry_run: bool = False


@dataclass(frozen=True)
class Orders:
    """`aftermaths` has each executable to start, with what to say if it fails.

    `shared` and `params_file` go to RViz too, whose command is `viewer`.
    """

    aftermaths: dict[str, str]
    optional: list[str]
    namespace: str
    network: bool
    movable: bool
    parameters: dict[str, str]
    shared: dict[str, bool]
    params_file: str
    viewer: list[str]

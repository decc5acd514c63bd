"""Cautious Bayesian MPC. The names in `__all__` are the whole public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cbmpc_ros.analysis.review import check
    from cbmpc_ros.analysis.risk.assessment import risk
    from cbmpc_ros.analysis.risk.result import Risk
    from cbmpc_ros.episodes.agent import Agent
    from cbmpc_ros.episodes.episode import Episode
    from cbmpc_ros.episodes.learner import Learner
    from cbmpc_ros.episodes.loading import load
    from cbmpc_ros.episodes.loop import run
    from cbmpc_ros.episodes.store import read_episodes
    from cbmpc_ros.errors import CbmpcError, InputError
    from cbmpc_ros.model.task import Task
    from cbmpc_ros.mpc.controller import Controller
    from cbmpc_ros.scene.scene import Body, Scene, Shape
    from cbmpc_ros.tasks.log_rules import Converted, LogRules
    from cbmpc_ros.tasks.urdf.mechanism import Mechanism

__all__ = [
    "Agent",
    "Body",
    "CbmpcError",
    "Controller",
    "Converted",
    "Episode",
    "InputError",
    "Learner",
    "LogRules",
    "Mechanism",
    "Risk",
    "Scene",
    "Shape",
    "Task",
    "check",
    "load",
    "read_episodes",
    "risk",
    "run",
]

# Imported on first use, so that executables can limit BLAS threads before NumPy loads, and
# `cbmpc doctor` works where a dependency is missing.
_HOMES = {
    "Agent": "episodes.agent",
    "Body": "scene.scene",
    "CbmpcError": "errors",
    "Controller": "mpc.controller",
    "Converted": "tasks.log_rules",
    "Episode": "episodes.episode",
    "InputError": "errors",
    "Learner": "episodes.learner",
    "LogRules": "tasks.log_rules",
    "Mechanism": "tasks.urdf.mechanism",
    "Risk": "analysis.risk.result",
    "Scene": "scene.scene",
    "Shape": "scene.scene",
    "Task": "model.task",
    "check": "analysis.review",
    "load": "episodes.loading",
    "read_episodes": "episodes.store",
    "risk": "analysis.risk.assessment",
    "run": "episodes.loop",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module(f"{__name__}.system").package_version()
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

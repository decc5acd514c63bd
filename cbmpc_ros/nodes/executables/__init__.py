"""The entry points of the nodes' processes."""

import faulthandler
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.nodes.launching.orders import PREPARE
from cbmpc_ros.system import STOP_SIGNALS, limit_blas_threads

_TEARDOWN_SECONDS = 10
_CLASSES = {
    "estimator": "EstimatorNode",
    "controller": "ControllerNode",
    "plant": "PlantNode",
    "robot": "RobotNode",
    "vehicle": "VehicleNode",
    "rotorpy": "RotorpyNode",
    "episode_manager": "EpisodeManagerNode",
    "visualiser": "VisualiserNode",
}


def node_class(executable: str) -> Any:
    """Import an executable's node."""
    try:
        return getattr(import_module(f"cbmpc_ros.nodes.{executable}"), _CLASSES[executable])
    except ImportError as error:
        raise CbmpcError(
            f"The {executable} node cannot start: {error}. `cbmpc doctor` says what to install, "
            "and `cbmpc run --no-ros` needs no ROS."
        ) from error


def serve(executable: str, arguments: Sequence[str]) -> None:
    """Run a node until its run ends or a signal stops it."""
    # Before the slow imports, in which a signal would be lost or pass for a missing library.
    signals: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda received, _: signals.append(received))
    # `cbmpc run` forks with them blocked.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    kind = node_class(executable)
    if signals:
        return

    import rclpy
    from rclpy.signals import SignalHandlerOptions

    from cbmpc_ros.nodes.launching.places import isolation

    def start(network: bool) -> Any:
        os.environ.update(isolation(network))
        rclpy.init(args=list(arguments), signal_handler_options=SignalHandlerOptions.NO)
        return rclpy.create_node(executable, automatically_declare_parameters_from_overrides=True)

    # The config, which may allow the network, can only be read through a node.
    environment = dict(os.environ)
    node = start(network=False)
    try:
        from cbmpc_ros.nodes.executables.parameters import load_setup

        setup = load_setup(node)
        if setup.config.ros.network:
            node.destroy_node()
            rclpy.shutdown()
            os.environ.clear()
            os.environ.update(environment)
            node = start(network=True)
            setup = load_setup(node)
        if setup.config.ros.use_sim_time:
            node.set_parameters([rclpy.Parameter("use_sim_time", value=True)])
        _spin(kind(node, setup), signals)
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


def _spin(owner: Any, signals: list[int]) -> None:
    try:
        from rclpy.experimental import EventsExecutor as Executor
    except ImportError:
        from rclpy.executors import SingleThreadedExecutor as Executor

    executor = Executor()
    executor.add_node(owner.node)
    try:
        owner.announce()
        owner.keep_time()
        while not owner.done and not signals:
            executor.spin_once(timeout_sec=0.1)
    finally:
        # The node is leaving anyway, and a signal in the middle of that looks like a crash.
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        owner.close()
        # All is stored and handed over. Tearing down rclpy has been seen to hang, and must not
        # keep the process alive: show where, then let the kernel end it.
        faulthandler.dump_traceback_later(_TEARDOWN_SECONDS - 1)
        signal.alarm(_TEARDOWN_SECONDS)
        executor.remove_node(owner.node)
        executor.shutdown()
    if owner.failure:
        raise owner.failure


def _main(executable: str) -> int:
    limit_blas_threads()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("cbmpc_ros").setLevel(logging.INFO)
    try:
        serve(executable, sys.argv)
    except CbmpcError as error:
        print(f"{executable}: {error}", file=sys.stderr)
        return error.exit_status
    except ImportError as error:
        print(f"{executable}: {error}. `cbmpc doctor` says what to install.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        pass
    return 0


def estimator() -> int:
    return _main("estimator")


def controller() -> int:
    return _main("controller")


def plant() -> int:
    return _main("plant")


def robot() -> int:
    return _main("robot")


def vehicle() -> int:
    return _main("vehicle")


def rotorpy() -> int:
    return _main("rotorpy")


def episode_manager() -> int:
    if sys.argv[1:] == [PREPARE]:
        from cbmpc_ros.nodes.executables.preparation import answer_launch

        return answer_launch()
    return _main("episode_manager")


def visualiser() -> int:
    return _main("visualiser")

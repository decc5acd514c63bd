"""The entry points of the nodes' processes."""

import logging
import os
import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.nodes.launching.orders import NETWORKED, PREPARE
from cbmpc_ros.system import STOP_SIGNALS, exit_within, limit_blas_threads

# Well within the grace that `cbmpc run` and launch give a node before they kill it.
_TEARDOWN_SECONDS = 5
# Fast DDS 3 reads the first. ROS falls back on the second, which is that of Fast DDS 2.
_PROFILES = "FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"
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


def serve(executable: str, arguments: Sequence[str], report: Callable[[Exception], None]) -> int:
    """Run a node until its run ends or a signal stops it, and return the process's exit status.

    A failure goes to `report`. The process must then exit, and is ended if it is slow to.
    """
    status = 0
    with ExitStack() as teardown:
        try:
            _run(executable, arguments, teardown)
        except KeyboardInterrupt:
            pass
        except Exception as error:
            status = error.exit_status if isinstance(error, CbmpcError) else 1
            report(error)
        _ignore_signals()
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with suppress(OSError):
                stream.flush()
        # All is stored, handed over and said. Fast DDS can deadlock as other nodes leave, and
        # neither that nor a slow exit may keep the process alive or change its status.
        exit_within(_TEARDOWN_SECONDS, status)
    return status


def _run(executable: str, arguments: Sequence[str], teardown: ExitStack) -> None:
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
        teardown.callback(rclpy.try_shutdown)
        node = rclpy.create_node(executable, automatically_declare_parameters_from_overrides=True)
        teardown.callback(node.destroy_node)
        return node

    if not any(map(os.environ.get, _PROFILES)):
        os.environ[_PROFILES[0]] = str(Path(__file__).with_name("fastdds.xml"))
    # The config, which may allow the network, can only be read through a node.
    environment = dict(os.environ)
    networked = environment.get(NETWORKED) == "1"
    node = start(networked)

    from cbmpc_ros.nodes.executables.parameters import load_setup

    setup = load_setup(node)
    if setup.config.ros.network != networked:
        # Said beforehand, since a node that is stuck in this is ended without a word.
        node.get_logger().info(
            "Restarting DDS to follow ros.network. If this node ends here, start it with "
            f"{NETWORKED}={int(setup.config.ros.network)}."
        )
        call_off = exit_within(3 * _TEARDOWN_SECONDS, 1)
        teardown.close()
        call_off()
        os.environ.clear()
        os.environ.update(environment)
        node = start(setup.config.ros.network)
        setup = load_setup(node)
    if setup.config.ros.use_sim_time:
        node.set_parameters([rclpy.Parameter("use_sim_time", value=True)])
    _spin(kind(node, setup), signals, teardown)


def _spin(owner: Any, signals: list[int], teardown: ExitStack) -> None:
    try:
        from rclpy.experimental import EventsExecutor as Executor
    except ImportError:
        from rclpy.executors import SingleThreadedExecutor as Executor

    executor = Executor()
    executor.add_node(owner.node)
    teardown.callback(executor.shutdown)
    teardown.callback(executor.remove_node, owner.node)
    # Its peers then leave, in which Fast DDS can deadlock, and nothing else would end this node.
    owner.on_last_words = lambda seconds: exit_within(seconds + _TEARDOWN_SECONDS, 0)
    try:
        owner.announce()
        owner.keep_time()
        while not owner.done and not signals:
            executor.spin_once(timeout_sec=0.1)
    finally:
        _ignore_signals()
        owner.close()
    if owner.failure:
        raise owner.failure


def _ignore_signals() -> None:
    """The node is leaving anyway, and a signal in the middle of that looks like a crash."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _main(executable: str) -> int:
    limit_blas_threads()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("cbmpc_ros").setLevel(logging.INFO)

    def report(error: Exception) -> None:
        if isinstance(error, CbmpcError):
            print(f"{executable}: {error}", file=sys.stderr)
        elif isinstance(error, ImportError):
            print(f"{executable}: {error}. `cbmpc doctor` says what to install.", file=sys.stderr)
        else:
            traceback.print_exception(error)

    return serve(executable, sys.argv, report)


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

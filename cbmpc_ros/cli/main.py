"""The `cbmpc` command: its arguments, its output and its exit status."""

import argparse
import json
import logging
import math
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from cbmpc_ros.cli import interrupts
from cbmpc_ros.cli.fit_arguments import add_columns_arguments, add_fit_arguments
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.system import limit_blas_threads, package_version

INTERRUPTED = 130


def parser() -> argparse.ArgumentParser:
    """Each command is the `main` of the module of its name, imported only when it is chosen."""
    root = argparse.ArgumentParser(prog="cbmpc", description="Cautious Bayesian MPC for ROS 2.")
    root.add_argument("--version", action="version", version=f"cbmpc {package_version()}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, task: bool = False) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.add_argument(
            "--json", action="store_true", help="print the result as one JSON document"
        )
        if task:
            sub.add_argument("task", metavar="TASK", help="drone, thermal, flight, or a YAML file")
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="override a config key",
            )
            sub.add_argument("--prior-file", metavar="FILE", help="a prior from `cbmpc fit`")
        return sub

    run = command("run", "learn over episodes, with a process for each ROS node", task=True)
    run.add_argument("--episodes", type=int, metavar="N", help="episodes to reach in all")
    run.add_argument("--seed", type=int, metavar="S", help="seed of every random draw")
    run.add_argument("--method", metavar="M", help="thompson, nominal, guarded, adaptive or oracle")
    run.add_argument("--out", metavar="DIR", help="the run's folder (default: a new one)")
    run.add_argument(
        "--resume", action="store_true", default=None, help="go on with the run in --out"
    )
    run.add_argument("--start-from", metavar="DIR", help="begin with an earlier run's posterior")
    run.add_argument(
        "--realtime", action="store_true", default=None, help="simulate by the wall clock"
    )
    run.add_argument("--no-ros", action="store_true", help="run in one process, without ROS")

    plan = command("plan", "solve one planning problem and print it as JSON", task=True)
    plan.add_argument("query", metavar="QUERY.json", type=Path, help="step, state and parameters")

    study = command(
        "study", "compare methods with the oracle on systems drawn from the prior", task=True
    )
    study.add_argument(
        "--experiments", type=int, required=True, metavar="K", help="systems to draw"
    )
    study.add_argument("--episodes", type=int, metavar="N", help="episodes on each")
    study.add_argument("--seed", type=int, metavar="S", help="seed of every random draw")
    study.add_argument(
        "--methods", default="thompson,nominal,guarded", metavar="A,B", help="default: %(default)s"
    )
    study.add_argument(
        "--out", metavar="DIR", help="the study's folder; one that exists is continued"
    )
    _add_worker_arguments(study)

    risk = command("risk", "bound the chance of an unsafe episode, by simulation", task=True)
    risk.epilog = "TASK may also be a run's folder, whose posterior is then the belief."
    risk.add_argument("--start-from", metavar="DIR", help="draw from an earlier run's posterior")
    risk.add_argument(
        "--tune", action="store_true", help="find the least cautious settings that hold"
    )
    risk.add_argument(
        "--systems", type=int, metavar="K", help="systems to draw (default: until it is decided)"
    )
    risk.add_argument(
        "--episodes", type=int, metavar="N", help="episodes on each (default: 2, or 1 if adaptive)"
    )
    risk.add_argument("--seed", type=int, metavar="S", help="seed of every random draw")
    risk.add_argument("--out", metavar="DIR", help="the plot's folder (default: a new one)")
    _add_worker_arguments(risk)

    add_fit_arguments(command("fit", "learn a prior from recorded logs", task=True))
    add_columns_arguments(command("columns", "list a log's columns, or start a column map"))
    report = command("report", "write an HTML report of a run or a study")
    report.add_argument("folder", metavar="DIR", type=Path)
    export = command("export", "write a run as CSV files")
    export.add_argument("folder", metavar="DIR", type=Path)
    export.add_argument(
        "--out", metavar="DIR", type=Path, help="where to write (default: the run's folder)"
    )
    command("check", "validate a task, and simulate a few episodes of it", task=True)
    command("doctor", "say which ROS, acados, CasADi and compiler are found")
    return root


def _add_worker_arguments(command: argparse.ArgumentParser) -> None:
    where = command.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="W", help="local processes (default: one a core)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")


def main(arguments: Sequence[str] | None = None) -> int:
    limit_blas_threads()
    options = parser().parse_args(arguments)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("cbmpc_ros").setLevel(logging.INFO)
    try:
        with interrupts.heeded():
            result = import_module(f"cbmpc_ros.cli.{options.command}").main(options)
        as_json = options.json or result.text is None
        print(json.dumps(_finite(result.data)) if as_json else result.text, flush=True)
        return result.status
    except CbmpcError as error:
        print(f"cbmpc: {error}", file=sys.stderr)
        return error.exit_status
    except ImportError as error:
        print(f"cbmpc: {error}. `cbmpc doctor` says what to install.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("cbmpc: interrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, and Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""The arguments of `cbmpc fit` and `cbmpc columns`."""

from argparse import ArgumentParser
from pathlib import Path


def add_fit_arguments(fit: ArgumentParser) -> None:
    fit.add_argument(
        "logs",
        metavar="LOG",
        nargs="+",
        type=Path,
        help="a CSV file, ULog, DataFlash or telemetry log, bag or run",
    )
    fit.add_argument(
        "--columns", metavar="PRESET_OR_FILE", help="a preset, such as nanobench, or a column map"
    )
    fit.add_argument(
        "--validate",
        action="append",
        default=[],
        metavar="LOG",
        type=Path,
        help="a log to test on and not to learn from; may be repeated",
    )
    fit.add_argument(
        "--delay", type=float, metavar="SECONDS", help="the command delay (default: estimated)"
    )
    fit.add_argument(
        "--out", metavar="FILE", type=Path, help="where to write the prior (default: a new folder)"
    )


def add_columns_arguments(columns: ArgumentParser) -> None:
    columns.add_argument("log", metavar="LOG", type=Path, help="any log that `fit` reads")
    columns.add_argument("--task", metavar="TASK", help="start a column map for this task")
    columns.add_argument(
        "--out", metavar="FILE", type=Path, help="where to write the map (default: print it)"
    )
    columns.add_argument(
        "--system", type=int, metavar="ID", help="which vehicle, in a telemetry log of several"
    )

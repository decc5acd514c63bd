"""The arguments of `cbmpc fit`."""

from argparse import ArgumentParser
from pathlib import Path


def add_fit_arguments(fit: ArgumentParser) -> None:
    fit.add_argument(
        "logs", metavar="LOG", nargs="+", type=Path, help="a CSV file, ULog, bag or run folder"
    )
    fit.add_argument("--columns", metavar="PRESET_OR_FILE", help="nanobench, px4 or a column map")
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

"""The arguments of `cbmpc fit`."""

from argparse import ArgumentParser
from pathlib import Path


def add_fit_arguments(fit: ArgumentParser) -> None:
    fit.add_argument("logs", metavar="LOG", nargs="+", type=Path)

"""`cbmpc export`."""

from argparse import Namespace

from cbmpc_ros.analysis.export import export_run, export_study
from cbmpc_ros.analysis.study import STUDY_FILE, read_study
from cbmpc_ros.cli.common import Result, progress
from cbmpc_ros.errors import InputError


def main(options: Namespace) -> Result:
    folder = options.folder
    out = options.out or options.folder
    damaged = list[int]()
    if options.out:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot use {out} as a folder: {error.strerror}. Choose another."
            ) from None
    if (folder / STUDY_FILE).exists():
        files = export_study(read_study(folder), out)
    else:
        files, damaged = export_run(folder, out)
    if damaged:
        progress(
            f"{len(damaged)} episodes cannot be read and were left out; the first is {damaged[0]}."
        )
    names = [str(file) for file in files]
    return Result(
        {"files": names, "damaged_episodes": damaged}, "\n".join(names), 1 if damaged else 0
    )

"""`cbmpc report`."""

from argparse import Namespace

from cbmpc_ros.analysis.report.run import report_run
from cbmpc_ros.analysis.report.study import report_study
from cbmpc_ros.analysis.study import STUDY_FILE
from cbmpc_ros.cli.common import Result


def main(options: Namespace) -> Result:
    report = report_study if (options.folder / STUDY_FILE).exists() else report_run
    names = [str(file) for file in report(options.folder)]
    return Result({"files": names}, "\n".join(names))

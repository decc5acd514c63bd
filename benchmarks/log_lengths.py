"""How the time and the memory of `cbmpc fit drone` grow with a log's length.

    python benchmarks/log_lengths.py flight.bin flight.tlog --copies 1 15 60

Each log is repeated end to end, which DataFlash and telemetry logs allow. To the reader, each copy
is a flight after a restart of the clock.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path


def measure(log: Path, copies: int, folder: Path) -> str:
    long, content = folder / "long", log.read_bytes()
    with long.open("wb") as file:
        file.writelines([content] * copies)
    command = [sys.executable, "-m", "cbmpc_ros.cli", "fit", "drone", str(long), "--json"]
    command += ["--out", str(folder / "prior.json")]
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(command, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        output.seek(0)
        errors.seek(0)
        if status:
            sys.exit(errors.read())
        steps = json.load(output)["logs"][0]["steps"]
    return (
        f"{log.name} x{copies}: {copies * len(content) / 1e6:.0f} MB, {steps} steps, "
        f"{usage.ru_utime + usage.ru_stime:.1f} s of CPU, {usage.ru_maxrss / 1e3:.0f} MB of memory"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("logs", metavar="LOG", nargs="+", type=Path, help="not compressed")
    parser.add_argument("--copies", nargs="+", type=int, default=[1, 15, 60], metavar="N")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for log in options.logs:
            for copies in options.copies:
                print(measure(log, copies, Path(folder)), flush=True)


if __name__ == "__main__":
    main()

"""Whether a prior from one simulated flight's own logs predicts the next flight better.

    python benchmarks/log_priors.py --px4 PATH --arducopter PATH --out DIR

For each firmware, benchmarks/firmware.py flies a run with logging on, and `cbmpc fit` makes a prior
of the autopilot's log and one of the telemetry log. A newly booted vehicle then flies one episode
from the first of these. All priors are judged on that episode, as the package itself recorded it,
so what differs is the model and not the path. Flights that are in DIR already are not flown again.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros import load, read_episodes

FIRMWARE = [sys.executable, str(Path(__file__).with_name("firmware.py"))]
FIT = [sys.executable, "-m", "cbmpc_ros.cli", "fit", "flight", "--json"]
OWN_LOGS = {"px4": "flight.ulg", "arducopter": "flight.bin"}


def fly(options: argparse.Namespace, firmware: str, trial: str, *flags: Any) -> Path:
    """Return the folder of one trial."""
    folder = options.out / f"{firmware}-mavlink-{trial}-0"
    if not (folder / "track.csv").exists():
        command = [*FIRMWARE, f"--{firmware}", getattr(options, firmware), "--only", trial]
        command += ["--out", options.out, *flags, *(f"--set={text}" for text in options.set)]
        # A trial that fails, as by an abort, may still have flown what is needed here.
        if subprocess.run(list(map(str, command)), stdout=sys.stderr).returncode > 1:
            sys.exit(2)
    return folder


def fit(log: Path, *flags: Any) -> dict[str, Any]:
    command = [*FIT, log, "--out", f"{log}.prior.json", *flags]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def own_drift(run: Path, seconds: float) -> float:
    """Return the RMS distance by which the position strays from the integral of the velocity."""
    states, dt = read_episodes(run)[0].trace.states, load("flight").model.dt
    strays = np.diff(states[:, :2], axis=0) - dt * (states[1:, 3:5] + states[:-1, 3:5]) / 2
    sums = [np.convolve(axis, np.ones(round(seconds / dt)), "valid") for axis in strays.T]
    return float(np.sqrt(np.mean(np.hypot(*sums) ** 2)))


def measure(options: argparse.Namespace, firmware: str) -> list[dict[str, Any]]:
    first = fly(
        options, firmware, "logged", "--episodes", options.episodes, "--set", f"seed={options.seed}"
    )
    logs = [first / OWN_LOGS[firmware], first / "flight.tlog"]
    settings = "--set", f"prior_file={fit(logs[0])['out']}", "--set", f"seed={options.seed + 1}"
    second = fly(options, firmware, "episodes", "--episodes", 1, *settings)
    rows = []
    for log in logs:
        result = fit(log, "--validate", second / "run")
        (judged,) = result["validation"]
        ratios = [state["rmse"] / state["unfitted_rmse"] for state in judged["states"].values()]
        speeds = [[judged["states"][f"v{a}"][k] for a in "xyz"] for k in ("rmse", "unfitted_rmse")]
        rows.append(
            {
                "firmware": firmware,
                "log": log.name,
                "steps": result["logs"][0]["steps"],
                "delay_s": result["delay_s"],
                "rmse_xy_m": judged["rmse_xy_m"],
                "default_rmse_xy_m": judged["unfitted_rmse_xy_m"],
                "estimate_drift_m": own_drift(second / "run", judged["horizon_s"]),
                "rmse_velocity_m_s": float(np.linalg.norm(speeds[0])),
                "default_rmse_velocity_m_s": float(np.linalg.norm(speeds[1])),
                "error_ratio_over_states": float(np.exp(np.mean(np.log(ratios)))),
                "states_predicted_better": f"{sum(r < 1 for r in ratios)} of {len(ratios)}",
                "coverage_95": judged["coverage_95"],
                "warnings": sorted({warning["kind"] for warning in result["warnings"]}),
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for firmware in OWN_LOGS:
        parser.add_argument(f"--{firmware}", type=Path, metavar="PATH", help="as for firmware.py")
    parser.add_argument(
        "--out", type=lambda text: Path(text).resolve(), required=True, metavar="DIR"
    )
    parser.add_argument("--episodes", type=int, default=5, metavar="N", help="of the first flight")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="for flying"
    )
    options = parser.parse_args()
    given = [firmware for firmware in OWN_LOGS if getattr(options, firmware)]
    if not given:
        parser.error("give --px4 PATH, --arducopter PATH or both")
    rows = [row for firmware in given for row in measure(options, firmware)]
    print(json.dumps(rows, indent=1))


if __name__ == "__main__":
    main()

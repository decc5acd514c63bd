"""Fits real plants' public logs with `cbmpc fit`, and with SciPy by output error.

The folder must hold the cascaded tanks' dataBenchmark.csv, the Silverbox's SNLS80mV.csv, and
anywhere below it the folders control_method_* of DFKI's torque-limited simple pendulum.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from public_plants import PENDULUM_DT, PLANTS, simulate
from scipy.optimize import least_squares

PENDULUM_LOGS = ["ddp", "direct_collocation", "ilqr", "energy_shaping", "sac"]
# The Silverbox's multisine begins after its arrow of growing noise.
MULTISINE = 40_650


class Case(NamedTuple):
    """`training` and `test` give a θ's free-run errors, and `log` has the columns to fit."""

    name: str
    settings: dict
    log: dict[str, np.ndarray]
    training: Callable[[np.ndarray], np.ndarray]
    test: Callable[[np.ndarray], np.ndarray]


def tanks(folder: Path) -> Iterator[Case]:
    data = np.genfromtxt(folder / "dataBenchmark.csv", delimiter=",", skip_header=1)

    def errors(u: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        # The upper tank starts at the level that holds the lower one still.
        def of(theta: np.ndarray) -> np.ndarray:
            start = [y[0] * (theta[2] / theta[1]) ** 2, y[0]]
            return simulate("tanks", theta, start, u[:-1])[:, 1] - y

        return of

    log = {"u": data[:, 0], "y": data[:, 2]}
    yield Case("tanks", {"plant": "tanks"}, log, errors(*log.values()), errors(*data[:, [1, 3]].T))


def silverbox(folder: Path, rows: int) -> Iterator[Case]:
    data = np.genfromtxt(folder / "SNLS80mV.csv", delimiter=",", skip_header=1)[:, :2]
    # The input is band-limited, so its mean over a step stands for it.
    data[:-1, 0] = (data[:-1, 0] + data[1:, 0]) / 2

    def errors(part: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        # Runs of 1,000 samples, each of which has forgotten its start after 200.
        u, y = part[: len(part) // 1000 * 1000].reshape(-1, 1000, 2).T
        start = np.zeros((2, u.shape[1]))
        return lambda theta: (simulate("silverbox", theta, start, u[:-1])[:, 0] - y)[200:].ravel()

    part = data[MULTISINE : MULTISINE + rows]
    log = {"u": part[:, 0], "y": part[:, 1]}
    yield Case("silverbox", {"plant": "silverbox"}, log, errors(part), errors(data[:40_000]))


def pendulum(folder: Path) -> Iterator[Case]:
    for name in PENDULUM_LOGS:
        path = next(folder.rglob(f"control_method_{name}/data_measured.csv"))
        t, angle, speed, torque = np.loadtxt(path, delimiter=",", skiprows=1).T
        grid = np.arange(0, t[-1], PENDULUM_DT)
        # A torque is logged with the state that it has led to.
        impulse = np.interp(grid, t, np.r_[0, np.cumsum(torque[1:] * np.diff(t))])
        u = np.r_[np.diff(impulse) / PENDULUM_DT, 0]
        x = np.array([np.interp(grid, t, angle), np.interp(grid, t, speed)])
        # The pendulum is unstable where it is held, so a free run lasts half a second.
        at = np.arange(26)[:, None] + np.arange(0, len(grid) - 26, 5)

        def errors(theta, x=x, u=u, at=at):
            return (simulate("pendulum", theta, x[:, at[0]], u[at[:-1]])[:, 0] - x[0, at]).ravel()

        for measured in (False, True):
            settings = {"plant": "pendulum", "measured": measured}
            label = f"pendulum, {name}" + ", with measurements" * measured
            yield Case(label, settings, {"a": x[0], "b": x[1], "u": u}, errors, errors)


def fitted(case: Case, limit: float) -> tuple[np.ndarray | None, float, list[str]]:
    """Return the mean that `cbmpc fit` finds, its seconds, and the kinds of its warnings."""
    task = Path(__file__).with_name("public_plants.py").absolute()
    times = PLANTS[case.settings["plant"]][1] * np.arange(len(case.log["u"]))
    with tempfile.TemporaryDirectory() as folder:
        table, header = np.column_stack([times, *case.log.values()]), ",".join(["t", *case.log])
        np.savetxt(f"{folder}/log.csv", table, delimiter=",", header=header, comments="")
        config = {"task": str(task), "settings": case.settings}
        Path(folder, "task.yaml").write_text(json.dumps(config))
        command = [sys.executable, "-m", "cbmpc_ros.cli", "fit", "task.yaml", "log.csv", "--json"]
        began = time.perf_counter()
        try:
            done = subprocess.run(
                [*command, "--out", "prior.json"], cwd=folder, capture_output=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            return None, limit, []
        seconds = time.perf_counter() - began
        if done.returncode:
            raise SystemExit(done.stderr.decode())
        mean = [*json.loads(Path(folder, "prior.json").read_text())["mean"].values()]
    return np.array(mean), seconds, [w["kind"] for w in json.loads(done.stdout)["warnings"]]


def compare(case: Case, limit: float) -> str:
    _, _, mean, std = PLANTS[case.settings["plant"]]
    rival = least_squares(case.training, mean, x_scale=std).x
    theta, seconds, kinds = fitted(case, limit)
    theirs = np.sqrt(np.mean(case.test(rival) ** 2))
    ours = np.nan if theta is None else np.sqrt(np.mean(case.test(theta) ** 2))
    cells = [case.name, len(case.log["u"]), f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.2f}"]
    return f"| {' | '.join(map(str, cells))} | {seconds:.1f} | {', '.join(kinds) or 'none'} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="a part of the names of the cases to run")
    parser.add_argument("--rows", type=int, default=86_000, help="of the Silverbox's multisine")
    parser.add_argument("--limit", type=float, default=600, help="seconds for one fit")
    options = parser.parse_args()
    folder = options.folder
    print("| Log | Rows | Free-run error: fit | SciPy | Ratio | Seconds | Warnings |")
    print("|---" * 7 + "|")
    for case in (*tanks(folder), *silverbox(folder, options.rows), *pendulum(folder)):
        if options.only in case.name:
            print(compare(case, options.limit), flush=True)


if __name__ == "__main__":
    main()

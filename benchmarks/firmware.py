"""Trials of the package on real PX4 and ArduCopter firmware, in their own simulators.

    python benchmarks/firmware.py --px4 PATH --arducopter PATH --json

A PATH is a simulator that you have built: its binary, its build folder or its source tree. This
script plays the pilot and the operator, makes things go wrong, and judges by the simulator's true
state and the autopilot's own mode. sitl/sites.py says how that state maps to the task's frame.

Each trial boots a new vehicle in a network namespace that has only loopback, and takes about half
a minute. The exit status is 1 if a trial fails, and 2 for bad input.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

# The matrices are small, and the trials share few cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import yaml
from sitl import isolation, worker
from sitl.job import Job, SetupError
from sitl.product import COMMAND, CONFIG, as_assignments
from sitl.rig import SIMULATORS
from sitl.sites import SITES, dash_to_the_wall
from sitl.trials import GRID, TRIALS

import cbmpc_ros

LINKS = {"mavlink": None, "px4": "agent", "mavros": "mavros"}
# The ROS domains whose ports stay clear of Linux's ephemeral ones.
DOMAINS = 101
WORKER = "--worker"


def names(text: str) -> list[str]:
    return [name for name in text.split(",") if name]


def count(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def assignment(text: str) -> tuple[str, Any]:
    key, value = text.split("=", 1)
    try:
        return key.strip(), yaml.safe_load(value)
    except yaml.YAMLError as error:
        raise ValueError(text) from error


def parse() -> argparse.Namespace:
    usual = [name for name in TRIALS if name not in GRID]
    summaries = (f"  {name}: {trial.run.__doc__}" for name, trial in TRIALS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="trials:\n" + "\n".join(summaries),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--px4", type=Path, metavar="PATH", help="PX4's px4_sitl_default")
    add("--arducopter", type=Path, metavar="PATH", help="ArduCopter's sitl build")
    add("--agent", metavar="PATH", help="MicroXRCEAgent, for the link px4; needs px4_msgs")
    add("--mavros", metavar="COMMAND", help="starts MAVROS on {url}, for the link mavros")
    add("--ros2", metavar="COMMAND", default=shutil.which("ros2"), help="for `ros2 launch`")
    add("--links", type=names, metavar="A,B", help=f"of {', '.join(LINKS)}; by default all given")
    add("--only", type=names, metavar="A,B", default=usual, help="the trials to run")
    add("--grid", dest="only", action="store_const", const=list(GRID), help="those of the grid")
    add("--repeat", type=count, metavar="N", default=1, help="runs of each, with seeds 0 to N-1")
    add("--jobs", type=count, metavar="N", default=1, help="trials at a time")
    add("--episodes", type=count, metavar="N", default=20, help="of the trial `episodes`")
    add("--set", type=assignment, metavar="KEY=VALUE", action="append", default=[])
    add("--out", type=Path, metavar="DIR", help="keep each trial's logs, track and run here")
    add("--json", action="store_true", help="print the results as one JSON document")
    return parser.parse_args()


def plan(options: argparse.Namespace, root: Path) -> tuple[list[Job], list[dict[str, str]]]:
    """Return the jobs, and the trials that cannot be run, with the reasons."""
    given = {name: getattr(options, name) for name in SIMULATORS if getattr(options, name)}
    if not given:
        raise SetupError("Give --px4 PATH, --arducopter PATH or both.")
    binaries = {name: SIMULATORS[name].find(path) for name, path in given.items()}
    possible = [link for link, option in LINKS.items() if not option or getattr(options, option)]
    links = options.links or possible
    if lacking := set(links) - set(possible):
        raise SetupError(f"No link {min(lacking)}: there are mavlink, px4 (--agent) and mavros.")
    if unknown := set(options.only) - set(TRIALS):
        raise SetupError(f"No trial {min(unknown)}: there are {', '.join(TRIALS)}.")
    agent = options.agent and shutil.which(options.agent)
    if options.agent and not agent:
        raise SetupError(f"--agent {options.agent} is no executable.")
    if options.mavros and "{url}" not in options.mavros:
        raise SetupError("--mavros needs {url} where the command takes MAVROS' fcu_url.")

    jobs = []
    left_out = []
    for repeat, name, firmware, link in product(range(options.repeat), options.only, given, links):
        if link == "px4" and firmware != "px4":
            continue
        never = dict(TRIALS[name].never)
        reason = never.get(f"firmware {firmware}") or never.get(f"link {link}")
        if name == "node_killed_in_launch" and not options.ros2:
            reason = "there is no `ros2` command; give --ros2"
        if reason:
            entry = {"firmware": firmware, "name": name, "link": link, "reason": reason}
            left_out += [entry] * (repeat == 0)
            continue
        jobs.append(
            Job(
                firmware,
                name,
                link,
                repeat,
                simulator=str(binaries[firmware]),
                folder=str(root / f"{firmware}-{link}-{name}-{repeat}"),
                domain=1 + len(jobs) % DOMAINS,
                episodes=options.episodes,
                overrides=dict(options.set),
                agent=agent and os.path.abspath(agent),
                mavros=options.mavros,
                ros2=options.ros2,
            )
        )
    if not jobs:
        raise SetupError("None of these trials can be run on this firmware over these links.")
    return jobs, left_out


def warm_up(firmware: str, overrides: dict[str, Any], root: Path) -> None:
    """Check the settings, and have the solvers compiled before a vehicle is waiting for one."""
    settings = SITES[firmware].settings | overrides
    try:
        task = cbmpc_ros.load(CONFIG, settings).settings
    except cbmpc_ros.CbmpcError as error:
        raise SetupError(str(error)) from error
    for variant in (settings, settings | dash_to_the_wall(task)):
        with tempfile.TemporaryDirectory(dir=root) as folder:
            command = [*COMMAND, "--no-ros", "--episodes", "1", "--out", f"{folder}/run"]
            command += [f"--set={text}" for text in as_assignments(variant)]
            ran = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if ran.returncode:
            raise SetupError(f"The package does not run: {ran.stderr.strip()}")


def run(job: Job) -> dict[str, Any]:
    folder = Path(job.folder)
    began = time.monotonic()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    command = [*isolation.unshare_command(), sys.executable, os.path.abspath(__file__), WORKER]
    environment = os.environ | {"ROS_DOMAIN_ID": str(job.domain), "ROS_LOG_DIR": job.folder}
    pipe = subprocess.PIPE
    log = folder / "harness.log"
    with (
        log.open("w") as errors,
        subprocess.Popen(
            command, cwd=folder, env=environment, stdin=pipe, stdout=pipe, stderr=errors, text=True
        ) as process,
    ):
        print(json.dumps(asdict(job)), file=process.stdin, flush=True)
        answer = process.stdout.read()
    broken = {"passed": False, "reason": f"the harness failed: {log.read_text()[-300:].strip()}"}
    result = json.loads(answer) if answer else broken
    seconds = round(time.monotonic() - began, 1)
    verdict = "passed" if result["passed"] else f"FAILED: {result['reason']}"
    print(f"{job} ({seconds:.0f} s) {verdict}", file=sys.stderr, flush=True)
    identity = {"firmware": job.firmware, "name": job.name, "link": job.link, "repeat": job.repeat}
    return identity | result | {"seconds": seconds}


def run_all(jobs: list[Job], workers: int) -> list[dict[str, Any]]:
    # The long ones first, so that none is left to run by itself at the end.
    shared = sorted(
        (job for job in jobs if not TRIALS[job.name].alone), key=lambda job: job.name != "episodes"
    )
    pool = ThreadPoolExecutor(workers)
    results = list(pool.map(run, shared))
    return results + [run(job) for job in jobs if TRIALS[job.name].alone]


def main() -> int:
    options = parse()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    # The trials run in other folders.
    if paths := os.environ.get("PYTHONPATH"):
        os.environ["PYTHONPATH"] = ":".join(map(os.path.abspath, paths.split(":")))
    with tempfile.TemporaryDirectory(prefix="cbmpc-firmware-") as scratch:
        root = (options.out or Path(scratch)).resolve()
        try:
            jobs, left_out = plan(options, root)
            isolation.require_namespaces()
            root.mkdir(parents=True, exist_ok=True)
            print(f"{len(jobs)} trials of {Path(cbmpc_ros.__file__).parent}", file=sys.stderr)
            for firmware in {str(SITES[job.firmware]): job.firmware for job in jobs}.values():
                warm_up(firmware, dict(options.set), root)
        except (SetupError, OSError) as error:
            print(error, file=sys.stderr)
            return 2
        for entry in left_out:
            print("{firmware} {link} {name} is not run: {reason}".format(**entry), file=sys.stderr)
        try:
            results = run_all(jobs, options.jobs)
        except KeyboardInterrupt:
            # Leaving closes the workers' input, which ends them; the pool would wait for them.
            shutil.rmtree(scratch, ignore_errors=True)
            os._exit(130)
    passed = sum(result["passed"] for result in results)
    if options.json:
        print(json.dumps({"trials": results, "not_run": left_out}, indent=1))
    else:
        print(f"{passed} of {len(results)} trials passed.")
    return int(passed < len(results))


if __name__ == "__main__":
    sys.exit(worker.main() if sys.argv[1:] == [WORKER] else main())

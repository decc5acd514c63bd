"""Start many runs, call `cbmpc/stop` once on each, and count the answers.

    python benchmarks/stops.py [--runs 200] [--jobs 2]

Run it beside `make test` for load. The exit status is 1 if a call goes unanswered.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import Trigger

# The tests use the domains from 20 up.
FIRST_DOMAIN = 2
RUN = [
    "run",
    "thermal",
    "--episodes=1000000",
    "--set=settings.size=1",
    "--set=ros.visualiser=false",
]
PATIENCE_SECONDS = 10.0


def stop_one(domain: int, delay: float) -> str:
    """Call from a new client, `delay` seconds after the service appears. Return what came of it."""
    context = rclpy.Context()
    rclpy.init(
        args=[], context=context, domain_id=domain, signal_handler_options=SignalHandlerOptions.NO
    )
    node = rclpy.create_node(f"operator_{domain}", context=context)
    executor = SingleThreadedExecutor(context=context)
    executor.add_node(node)
    with tempfile.TemporaryDirectory() as folder:
        run = subprocess.Popen(
            [sys.executable, "-m", "cbmpc_ros.cli", *RUN, "--out", folder],
            env={**os.environ, "ROS_DOMAIN_ID": str(domain)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        try:
            while "/cbmpc/stop" not in dict(node.get_service_names_and_types()):
                if run.poll() is not None:
                    return "never started"
                time.sleep(0.02)
            time.sleep(delay)
            client = node.create_client(Trigger, "cbmpc/stop")
            if not client.wait_for_service(PATIENCE_SECONDS):
                return "no service"
            future = client.call_async(Trigger.Request())
            executor.spin_until_future_complete(future, PATIENCE_SECONDS)
            answered = future.done() and future.result().success
            node.destroy_client(client)
            if not answered:
                return "unanswered"
            return "answered" if run.wait(60) == 0 else "answered, then failed"
        finally:
            run.terminate()
            run.wait()
            executor.shutdown()
            node.destroy_node()
            context.shutdown()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2, choices=range(1, 10))
    options = parser.parse_args()

    def share(job: int) -> list[str]:
        numbers = range(job, options.runs, options.jobs)
        return [stop_one(FIRST_DOMAIN + job, 0.1 * (number % 5)) for number in numbers]

    with ThreadPoolExecutor(options.jobs) as pool:
        counts = Counter(end for ends in pool.map(share, range(options.jobs)) for end in ends)
    print(json.dumps(counts))
    return 0 if counts["answered"] == options.runs else 1


if __name__ == "__main__":
    sys.exit(main())

"""Runs the speed benchmarks. Each ratio is of medians measured in this one run."""

import argparse
import os
import platform
import sys

from cbmpc_ros.system import limit_blas_threads

PARTS = ["drone", "learning", "published", "thermal", "scaling", "latency", "startup"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rivals", default=sys.executable, help="another Python for the rivals")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    limit_blas_threads()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", "19")
    # Start-up is measured as it is for users, with compiled modules kept.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

    import graph
    import learning_cost
    import published
    import solvers

    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    parts = {
        "drone": lambda: solvers.drone(options.rivals),
        "learning": learning_cost.main,
        "published": lambda: published.speed(options.rivals),
        "thermal": lambda: solvers.thermal(options.rivals),
        "scaling": solvers.scaling,
        "latency": graph.latency,
        "startup": graph.startup,
    }
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()

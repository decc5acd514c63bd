import sys
from glob import glob
from runpy import run_path
from xml.etree import ElementTree

from setuptools import find_packages, setup

PACKAGE = "cbmpc_ros"
NODES = ["estimator", "controller", "episode_manager", "visualiser"]
NODES += ["plant", "robot", "vehicle", "rotorpy"]
FLOORS = run_path(f"{PACKAGE}/libraries.py")["FLOORS"]
URDF = ["urdfdom-py>=1.2", "xacro>=2.1"]

# pip builds a wheel; colcon runs `install` or `develop`.
for_pip = any(word in sys.argv for word in ("bdist_wheel", "editable_wheel", "dist_info"))
# pip's scripts share one folder with every other package's, where `plant` is too bare a name.
prefix = "cbmpc-" if for_pip else ""

setup(
    name=PACKAGE,
    version=ElementTree.parse("package.xml").findtext("version"),
    description="Cautious Bayesian MPC for ROS 2",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    package_data={
        PACKAGE: [
            "py.typed",
            "*/*.[ch]",
            "*/*/*.[ch]",
            "*/*/*.html",
            "*/*/*.xml",
            "tasks/*/columns/*.yaml",
        ]
    },
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        (f"share/{PACKAGE}/config", glob("config/*.*")),
        (f"share/{PACKAGE}/launch", glob("launch/*.launch.py")),
        *([] if for_pip else [("bin", ["resource/cbmpc"])]),
    ],
    options={"install": {"install_scripts": "$base/bin"}} if for_pip else {},
    install_requires=[f"{name}>={floor}" for name, floor in FLOORS.items()],
    extras_require={
        "standalone": [
            "ros-rclpy[fastrtps]==9.1.2",
            "ros-common-interfaces==5.5.1",
            "comma-deps-acados==0.2.2.post92",
            *URDF,
        ],
        "urdf": URDF,
        "cluster": ["distributed>=2024.1"],
        "vehicle": ["pymavlink>=2.4.40", "pyserial>=3.5"],
        "gym": ["gymnasium>=1.0"],
        "rotorpy": ["rotorpy>=3.0,<4"],
        "logs": [
            "mcap>=1.2",
            "pymavlink>=2.4.42",
            "pyulog>=1.1",
            "rosbags>=0.10.10",
            "zstandard>=0.19",
        ],
        # colcon runs pytest only for a package that has it here.
        "test": ["psutil", "pytest"],
        "dev": [
            "do-mpc",
            "gymnasium[mujoco]",
            "import-linter",
            "mujoco",
            "mypy",
            "psutil",
            "pytest",
            "pytest-xdist",
            "ruff",
            "types-PyYAML",
        ],
    },
    entry_points={
        "console_scripts": [
            f"cbmpc = {PACKAGE}.cli.main:main",
            *(f"{prefix}{node} = {PACKAGE}.nodes.executables:{node}" for node in NODES),
        ],
    },
)

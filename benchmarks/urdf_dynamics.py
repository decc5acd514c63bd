"""A URDF's accelerations and link positions against Pinocchio's, at random states and efforts.

    python benchmarks/urdf_dynamics.py FILE [NAME=VALUE]...

It needs `pip install pin`. The values are a xacro file's arguments.
"""

import sys
from pathlib import Path
from xml.etree import ElementTree

import casadi as ca
import numpy as np
import pinocchio

from cbmpc_ros import Mechanism
from cbmpc_ros.tasks.urdf_files import expanded


def compare(path, arguments, count=200):
    """Return the joints, and the largest errors: of accelerations, relatively, and of places."""
    root = expanded(path, arguments)
    theirs = pinocchio.buildModelFromXML(ElementTree.tostring(root, encoding="unicode"))
    # Pinocchio's forward dynamics have no losses, and would let a mimic move freely.
    mimics = [own.get("name") for own in root.findall("joint") if own.find("mimic") is not None]
    held = [own.get("joint") for own in root.iter("mimic")] + mimics
    locked = sorted({theirs.getJointId(name) for name in held})
    theirs = pinocchio.buildReducedModel(theirs, locked, pinocchio.neutral(theirs))
    data = theirs.createData()
    known = {"damping": 0, "friction": 0}
    names = list(theirs.names)[1:]
    start = dict.fromkeys(set(held) - set(mimics), 0.0)
    task = Mechanism(
        path, arguments=arguments, dt=0.01, steps=2, joints=names, known=known, start=start
    )
    links = [own.get("name") for own in root.findall("link")]
    ours = ca.Function("ours", [task.x, task.u], [task.acceleration, *map(task.position, links)])
    rng = np.random.default_rng(0)
    worst = np.zeros(3)
    for _ in range(count):
        q = rng.uniform(-np.pi, np.pi, theirs.nv)
        v = rng.uniform(-1, 1, theirs.nv) * theirs.velocityLimit
        efforts = rng.uniform(-1, 1, theirs.nv) * theirs.effortLimit
        a, *places = (own.full().ravel() for own in ours(np.r_[q, v], efforts))
        # A continuous joint's position is a cosine and a sine there.
        pose = pinocchio.integrate(theirs, pinocchio.neutral(theirs), q)
        expected = pinocchio.aba(theirs, data, pose, v, efforts).copy()
        pinocchio.framesForwardKinematics(theirs, data, pose)
        frames = [theirs.getFrameId(name, pinocchio.FrameType.BODY) for name in links]
        off = np.abs(np.array(places) - [data.oMf[frame].translation for frame in frames])
        error = np.abs(a - expected).max()
        worst = np.maximum(worst, [error, error / np.abs(expected).max(), off.max()])
    return theirs.nv, *worst


if __name__ == "__main__":
    file, *pairs = sys.argv[1:]
    found = compare(Path(file).absolute(), dict(pair.split("=", 1) for pair in pairs))
    print("{} joints: accelerations {:.0e} (relative {:.0e}), positions {:.0e} m".format(*found))

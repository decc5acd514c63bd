"""A mechanism's motion against MuJoCo's, which reads the same random URDFs."""

import re
import runpy

import casadi as ca
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import ROOT

from cbmpc_ros import Agent, Mechanism, load
from cbmpc_ros.model.model import Model
from cbmpc_ros.scene.scene import Moment

mujoco = pytest.importorskip("mujoco")
pytest.importorskip("urdf_parser_py")
RIG = runpy.run_path(ROOT / "benchmarks/mujoco_urdf.py")
ARM = ROOT / "examples/arm/arm.urdf.xacro"
HOME = [0, 0.2, 1.3, 1.64]
GAINS = np.array([30, 60, 30, 5])


def random_robot(folder, seed, mimic=""):
    """Return a branching robot with every kind of joint, at all angles."""
    rng = np.random.default_rng(seed)

    def words(size):
        return " ".join(map(str, rng.uniform(-size, size, 3)))

    def origin():
        return f'<origin xyz="{words(0.4)}" rpy="{words(3)}"/>'

    kinds = ["revolute", "prismatic", "fixed", "continuous", "revolute", "fixed", "prismatic"]
    parts = ['<link name="l0"/>']
    for k, kind in enumerate(rng.permutation(kinds) if not mimic else kinds, 1):
        moments = 'ixx="{}" iyy="{}" izz="{}"'.format(*rng.uniform(0.02, 0.039, 3))
        parts.append(
            f"""<link name="l{k}"><inertial>{origin()}<mass value="{rng.uniform(0.5, 3)}"/>
            <inertia {moments} ixy="0" ixz="0" iyz="0"/></inertial>
            <visual>{origin()}<geometry><box size="0.1 0.2 0.3"/></geometry></visual></link>
            <joint name="j{k}" type="{kind}">{origin()}<axis xyz="{words(1)}"/>
            <parent link="l{rng.integers(max(k - 2, 0), k)}"/><child link="l{k}"/>
            <limit lower="-2" upper="2" velocity="3" effort="50"/>{mimic * (k == 5)}
            <dynamics damping="{rng.uniform(0, 0.05)}"/></joint>"""
        )
    (folder / "robot.urdf").write_text(f'<robot name="r">{"".join(parts)}</robot>')
    return folder / "robot.urdf"


def posed(model, names, q, v=0.0, efforts=0.0):
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
    data = mujoco.MjData(model)
    order = [model.joint(name).id for name in names]
    data.qpos[order] = q
    data.qvel[order] = v
    data.qfrc_applied[order] = efforts
    mujoco.mj_forward(model, data)
    return data, order


@pytest.mark.parametrize("seed", range(6))
def test_accelerations_and_poses_are_mujocos(tmp_path, seed):
    path = random_robot(tmp_path, seed)
    known = {"payload": 1.5, "payload_centre": [0.1, 0, -0.2], "armature": 0.03}
    names = Mechanism(path, dt=0.01, steps=2).joints[::-1]
    task = Mechanism(path, dt=0.01, steps=2, joints=names, tool="l7", known=known)
    spec = RIG["mujoco_spec"](path)
    ball = spec.body("l7").add_body(mass=1.5, explicitinertial=True, ipos=[0.1, 0, -0.2])
    ball.inertia = [0.4 * 1.5 * 0.05**2] * 3
    model = spec.compile()
    model.dof_armature = 0.03
    outputs = [task.acceleration, task.position("l6", [0.1, 0, 0]), task.rotation("l6")]
    ours = ca.Function("ours", [task.x, task.u], outputs)
    for q, v, efforts in np.random.default_rng(seed).uniform(-2, 2, (5, 3, 5)):
        data, order = posed(model, names, q, v, efforts)
        a, position, rotation = (own.full() for own in ours(np.r_[q, v], efforts))
        np.testing.assert_allclose(a[:, 0], data.qacc[order], atol=1e-8)
        turned = data.body("l6").xmat.reshape(3, 3)
        np.testing.assert_allclose(rotation, turned, atol=1e-10)
        np.testing.assert_allclose(
            position[:, 0], data.body("l6").xpos + turned[:, 0] / 10, atol=1e-10
        )


def test_a_mimic_and_a_locked_joint_are_mujocos_robot_under_that_constraint(tmp_path):
    path = random_robot(tmp_path, 0, '<mimic joint="j1" multiplier="-2" offset="0.3"/>')
    task = Mechanism(path, dt=0.01, steps=2, joints=["j1", "j4", "j7"], start={"j2": 0.7})
    q, v, efforts = np.random.default_rng(0).uniform(-1, 1, (3, 3))
    a = ca.Function("a", [task.x, task.u], [task.acceleration])(np.r_[q, v], efforts).full()[:, 0]
    follows = np.array([[1, 0, 0], [0, 0, 0], [0, 1, 0], [-2, 0, 0], [0, 0, 1]])
    text = path.read_text()
    path.write_text(text.replace("<mimic", "<ignored"))
    model = RIG["mujoco_spec"](path).compile()
    names = "j1", "j2", "j4", "j5", "j7"
    data, order = posed(model, names, follows @ q + [0, 0.7, 0, 0.3, 0], follows @ v)
    data.qacc[order] = follows @ a
    mujoco.mj_inverse(model, data)
    np.testing.assert_allclose(follows.T @ data.qfrc_inverse[order], efforts, atol=1e-8)


def test_the_unknown_masses_and_gains_mean_what_they_say(tmp_path):
    path = random_robot(tmp_path, 1)
    task = Mechanism(path, dt=0.01, steps=2, unknown=["masses", "gains"], known={"damping": 0})
    task.move_to(np.zeros(5))
    model = Model(task)
    theirs = RIG["mujoco_spec"](path).compile()
    theirs.body_mass *= 1.5
    theirs.body_inertia *= 1.5
    theirs.dof_damping = 0
    q, v, u = np.random.default_rng(0).uniform(-1, 1, (3, 5))
    data, order = posed(theirs, task.joints, q, v, 0.8 * u)
    masses = model.unpack(model.prior.mean)["masses"]
    theta = model.pack({"masses": 1.5 * masses, "gains": 0.8}, model.prior.mean)
    (a,) = model.kernel(task.acceleration)(0, np.r_[q, v], u, theta)
    np.testing.assert_allclose(a, data.qacc[order], atol=1e-8)


def arm(command, **options):
    return Mechanism(ARM, dt=0.02, steps=76, command=command, tool="cup", start=HOME, **options)


def robot_for(task, command, payload):
    gains = {"effort": None, "velocity": GAINS, "position": [8 * GAINS, GAINS]}[command]
    spec = RIG["mujoco_spec"](ARM)
    robot = RIG["MujocoRobot"](spec, task.joints, command, ("cup", payload), gains, armature=0.05)
    robot.reset(HOME)
    return robot


@pytest.mark.parametrize(
    ("command", "known", "change"),
    [
        ("effort", {}, 2.0),
        ("effort", {"damping": 8.0}, 2.0),
        ("velocity", {"lag": 0, "compliance": 1 / GAINS, "droop": 1}, 0.2),
        ("position", {"lag": 1 / 8, "compliance": 1 / 8 / GAINS, "smoothing": 0, "glide": 0}, 0.02),
    ],
)
def test_a_step_is_mujocos_under_each_drive(command, known, change):
    task = arm(command, known=known | {"payload": 0.5, "armature": 0.05})
    task.move_to(HOME)
    model = Model(task)
    assert (model.integrator == "explicit") == (not known)
    robot = robot_for(task, command, 0.5)
    robot.model.dof_damping = known.get("damping", 0.1)
    # MuJoCo's implicit steps are of the first order.
    robot.model.opt.timestep /= 20
    rng = np.random.default_rng(0)
    for _ in range(10):
        state = np.resize(robot.read(), model.nx)
        robot.data.ctrl += rng.uniform(-change, change, 4)
        expected = model.step(1, state, robot.data.ctrl, model.prior.mean)[0][: model.ny]
        mujoco.mj_step(robot.model, robot.data, 400)
        mujoco.mj_forward(robot.model, robot.data)
        errors = (robot.read().ravel()[: model.ny] - expected) / model.prior.noise[: model.ny]
        assert np.abs(errors).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("command", ["effort", "velocity", "position"])
def test_the_payload_is_learnt_in_one_move_that_keeps_every_limit(command):
    goal = [1.0, 0.9, 0.6, 1.0]
    task = arm(command, unknown={"payload": {"std": 1}}, known={"armature": 0.05})
    task.move_to(goal, seconds=1.0)
    setup = load(task, {"method": "adaptive", "horizon": 15})
    agent = Agent(setup)
    robot = robot_for(task, command, 1.2)
    for _ in range(75):
        sent = agent.step(robot.read().ravel()[: setup.model.ny]).input
        robot.advance(sent, 0.02, 2.5, np.array([25, 40, 25, 8]))
    assert setup.model.unpack(agent.posterior.mean)["payload"] == pytest.approx(1.2, rel=0.05)
    assert robot.worst.max() <= 1
    np.testing.assert_allclose(robot.read()[0], goal, atol=0.05)


@pytest.mark.slow
def test_a_light_wrist_with_a_heavy_unknown_load_keeps_its_speed_and_arrives(tmp_path):
    path = tmp_path / "arm.xacro"
    text = ARM.read_text().replace('radius="0.02" mass="0.4"', 'radius="0.02" mass="0.004"')
    path.write_text(text.replace('damping="0.1"', 'damping="0"'))
    # At the start the hand hangs down, so that the load's weight alone does not swing it.
    goal = [2, -1.2, 2.2, 2]
    task = Mechanism(
        path, dt=0.02, steps=101, tool="cup", start=HOME, unknown={"payload": {"std": 1}}
    )
    task.move_to(goal, seconds=1.0)
    agent = Agent(load(task, {"method": "adaptive", "horizon": 15}))
    robot = RIG["MujocoRobot"](RIG["mujoco_spec"](path), task.joints, "effort", ("cup", 1.5))
    robot.reset(HOME)
    for _ in range(100):
        robot.advance(agent.step(robot.read()[:2].ravel()).input, 0.02, 2.5, np.inf)
    assert robot.worst.max() < 1
    np.testing.assert_allclose(robot.read()[0], goal, atol=0.005)


@pytest.mark.slow
def test_a_position_is_first_commanded_where_the_robot_is_and_not_at_the_stated_start():
    task = arm("position", reads_effort=False)
    task.move_to(HOME)
    there = np.add(HOME, 0.4)
    sent = Agent(load(task, {"horizon": 5, "method": "nominal"})).step(np.r_[there, np.zeros(4)])
    np.testing.assert_allclose(sent.input, there, atol=0.01)


def test_the_scene_has_each_visual_where_mujoco_has_it(tmp_path):
    path = random_robot(tmp_path, 2)
    task = Mechanism(
        path, dt=0.01, steps=3, tool="l7", joints=Mechanism(path, dt=1, steps=2).joints
    )
    task.keep_out("l7", [3, 0, 0], 0.2)
    task.move_to([0.1, 0.2, 0.3], link="l7")
    model = Model(task)
    plan = np.random.default_rng(0).uniform(-1, 1, (3, model.nx))
    none = np.empty(0)
    moment = Moment(
        plan[0],
        None,
        plan,
        none,
        none,
        none,
        None,
        [],
        "",
        plan[:1],
        none,
        0,
        none,
        model.timeline(),
    )
    shapes = model.scene(model).draw(moment)
    theirs = RIG["mujoco_spec"](path, pictures=True).compile()
    for name, state in ("robot", plan[0]), ("planned robot", plan[-1]):
        data, _ = posed(theirs, task.joints, state[: len(task.joints)])
        drawn = sorted((own for own in shapes if own.name == name), key=lambda own: own.at[0])
        order = data.geom_xpos[:, 0].argsort()
        if name == "planned robot":
            order = order[theirs.body_weldid[theirs.geom_bodyid[order]] > 0]
        np.testing.assert_allclose([own.at for own in drawn], data.geom_xpos[order], atol=1e-9)
        turns = Rotation.from_quat([own.orientation for own in drawn]).as_matrix()
        np.testing.assert_allclose(turns.reshape(-1, 9), data.geom_xmat[order], atol=1e-9)
    by_name = {own.name: own for own in shapes}
    np.testing.assert_allclose(by_name["plan"].points[-1], data.body("l7").xpos, atol=1e-9)
    assert list(by_name["keep out"].at) == [3, 0, 0] and list(by_name["goal"].at) == [0.1, 0.2, 0.3]


@pytest.mark.slow
def test_the_manuals_program_learns_its_payload(monkeypatch):
    (program,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/urdf.md").read_text(), re.S)
    monkeypatch.chdir(ROOT)
    names = {}
    exec(program, names)
    assert names["payload"] == pytest.approx(0.9, rel=0.02) and names["agent"].warnings == []

"""What a URDF, a xacro file and `task: urdf` may say, and how each mistake is named."""

import pickle
import sys

import numpy as np
import pytest
from support import ROOT, cbmpc_here, finished

from cbmpc_ros import InputError, Mechanism, load, read_episodes, run
from cbmpc_ros.plants.robot.checks import check_robot

pytest.importorskip("urdf_parser_py")
EXAMPLE = ROOT / "examples/arm/arm.yaml"
INERTIA = '<inertia ixx="0.1" iyy="0.1" izz="0.1" ixy="0" ixz="0" iyz="0"/>'
INERTIAL = f'<inertial><origin xyz="0.5 0 0"/><mass value="2"/>{INERTIA}</inertial>'
LIMIT = '<limit lower="-1" upper="2" velocity="3" effort="40"/>'
PENDULUM = f"""<robot name="pendulum">
  <link name="base"/>
  <link name="rod">{INERTIAL}</link>
  <joint name="hinge" type="revolute">
    <parent link="base"/><child link="rod"/><axis xyz="0 1 0"/>{LIMIT}
  </joint>
</robot>"""


def pendulum(folder, old="", new="", **options):
    assert old in PENDULUM
    (folder / "p.urdf").write_text(PENDULUM.replace(old, new) if old else PENDULUM)
    return Mechanism(folder / "p.urdf", **{"dt": 0.02, "steps": 10} | options)


def test_the_limits_are_the_files_unless_others_are_given(tmp_path):
    model = load(pendulum(tmp_path, limits={"all": {"velocity": 1}, "hinge": {"upper": 0.5}})).model
    assert model.state_names == ["hinge_position", "hinge_velocity"]
    assert [*model.state_lower, *model.state_upper, *model.input_upper] == [-1, -1, 0.5, 1, 40]
    # The weight's torque, which the safe input holds against.
    assert model.safe_input(np.zeros(2)) == pytest.approx(-2 * 9.81 * 0.5)


def test_a_continuous_joint_is_an_angle_without_bounds(tmp_path):
    model = load(pendulum(tmp_path, "revolute", "continuous")).model
    assert model.angles.tolist() == [0] and np.isinf(model.state_upper[0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("revolute", "floating", "joint 'hinge' is floating, which is not supported"),
        ("revolute", "planar", "joint 'hinge' is planar"),
        ("revolute", "ball", "joint 'hinge' is not valid URDF"),
        ("revolute", "fixed", "0 joints"),
        (INERTIAL, "", "link 'rod' has no <inertial>, though the joint 'hinge' moves it"),
        (INERTIA, "", "link 'rod' has a mass, but no <inertia>"),
        (INERTIAL, '<inertial><mass value="0"/></inertial>', "nothing with inertia.*'hinge'"),
        ('"2"/><inertia', '"-2"/><inertia', "link 'rod' has a negative mass"),
        ('"2"/><inertia', '"nan"/><inertia', "mass of the link 'rod'"),
        ('"2"/><inertia', '"2,5"/><inertia', "link 'rod' is not valid URDF"),
        (LIMIT, "", "'hinge' has no limit on its velocity"),
        ('effort="40"', 'effort="0"', "'hinge' has no limit on its effort"),
        ('upper="2"', 'upper="-2"', "limits reversed"),
        ('lower="-1" upper="2"', "", "'hinge' has no room between its limits"),
        ("0 1 0", "0 0 0", "axis of the joint 'hinge' is zero"),
        ('<child link="rod"', '<child link="rot"', "Did you mean 'rod'"),
        ('<link name="base"/>', '<link name="base"/><link name="x"/>', "here are 2: base, x"),
        ('<link name="base"/>', '<link name="base"/>' * 2, "link 'base' is there twice"),
        (LIMIT, LIMIT + '<mimic joint="hinge"/>', "leads in a circle"),
        ("</robot>", "", "no valid XML: .* line"),
        ("robot", "sdf", "no URDF: it begins with <sdf>"),
    ],
)
def test_a_fault_in_the_file_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message) as error:
        pendulum(tmp_path, old, new)
    assert "p.urdf" in str(error.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": "torque"}, "Did you mean 'effort'"),
        ({"tool": "rot"}, "Did you mean 'rod'"),
        ({"joints": ["hing"]}, "Did you mean 'hinge'"),
        ({"unknown": ["paylod"]}, "Did you mean 'payload'"),
        ({"unknown": ["payload"]}, "needs a `tool`"),
        ({"unknown": ["lag"]}, "Under effort commands, no quantity is called 'lag'"),
        ({"unknown": {"friction": {"sd": 1}}}, "Did you mean 'std'"),
        ({"unknown": ["friction"], "known": {"friction": 1}}, "both"),
        ({"known": {"damping": -1}}, "negative"),
        ({"known": ["damping"]}, "Give a dict"),
        ({"limits": {"hinge": {"speed": 1}}}, "No limit is called 'speed'"),
        ({"tool": "rot", "joints": ["hinge"]}, "Did you mean 'rod'"),
        ({"joints": 3}, "list of names"),
        ({"unknown": 3}, "list of names"),
        ({"unknown": ["payload_centre"], "tool": "rod"}, "there is no payload"),
        ({"known": {"friction": {"hing": 1}}}, "Did you mean 'hinge'"),
        ({"carrying": 5}, "beyond 0 to 1"),
        ({"compensated": "false"}, "True or False"),
        ({"start": [90]}, "in radians or metres"),
        ({"noise": {"velocty": 1}}, "Did you mean 'velocity'"),
    ],
)
def test_a_mistake_in_the_call_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        pendulum(tmp_path, **options)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda task: task.move_to([90]), "in radians or metres"),
        (lambda task: task.move_to([0, np.nan, 0], link="rod"), "NaN"),
        (lambda task: task.keep_in("rod", [0, 0, 1], [1, 1, 0]), "Swap them"),
        (lambda task: task.keep_in("rod", [0, [1, 2]]), "x, y and z"),
    ],
)
def test_a_goal_or_a_box_that_cannot_be_is_named(tmp_path, mistake, message):
    with pytest.raises(InputError, match=message):
        mistake(pendulum(tmp_path))


def test_a_mimics_limits_hold_for_its_leader(tmp_path):
    follower = f"""<link name="twin">{INERTIAL}</link><joint name="follower" type="revolute">
        <parent link="base"/><child link="twin"/>{LIMIT}
        <mimic joint="hinge" multiplier="-2" offset="1"/></joint></robot>"""
    model = load(pendulum(tmp_path, "</robot>", follower)).model
    assert [*model.state_lower, *model.state_upper] == [-0.5, -1.5, 1, 1.5]


def test_xacro_takes_arguments_and_finds_its_package_and_meshes_without_ros(tmp_path):
    from builtin_interfaces.msg import Time

    from cbmpc_ros.nodes.views.markers import Canvas
    from cbmpc_ros.scene.scene import Moment

    (tmp_path / "package.xml").write_text("<package><name>mine</name></package>")
    (tmp_path / "urdf").mkdir()
    head = '<robot name="p" xmlns:xacro="http://wiki.ros.org/xacro">'
    mesh = '<visual><geometry><mesh filename="package://mine/rod.dae"/></geometry></visual>'
    part = PENDULUM.replace('"40"', '"$(arg most)"').replace(INERTIAL, INERTIAL + mesh)
    (tmp_path / "part.xacro").write_text(head + part.partition(">")[2])
    path = tmp_path / "urdf" / "p.xacro"
    path.write_text(f'{head}<xacro:include filename="$(find mine)/part.xacro"/></robot>')
    with pytest.raises(InputError, match=r"argument most.*`arguments`"):
        Mechanism(path, dt=0.02, steps=2)
    task = pickle.loads(pickle.dumps(Mechanism(path, dt=0.02, steps=2, arguments={"most": 7})))
    model = load(task).model
    assert model.input_upper == [7]
    none = np.empty((0, 2))
    moment = Moment(
        None,
        None,
        None,
        none,
        none[:, 0],
        none,
        None,
        [],
        "",
        none,
        none,
        0,
        none,
        model.timeline(),
    )
    (marker,) = Canvas().frame(model.scene(model).draw(moment), Time()).markers
    assert marker.type == marker.MESH_RESOURCE and marker.mesh_use_embedded_materials
    assert marker.mesh_resource == (tmp_path / "rod.dae").as_uri()
    path.write_text(path.read_text().replace("mine", "other"))
    with pytest.raises(InputError, match="package 'other' is not found"):
        Mechanism(path, dt=0.02, steps=2)


def on_robot(**values):
    setup = load(EXAMPLE, {"plant": "robot"} | {k.replace("__", "."): v for k, v in values.items()})
    check_robot(setup)
    return setup.config.robot


@pytest.mark.parametrize(
    ("command", "safe"), [("effort", 0), ("velocity", 0), ("position", "last")]
)
def test_the_topics_follow_from_the_joints(command, safe):
    robot = on_robot(settings__command=command)
    state = robot.states["elbow_velocity"]
    assert (state.topic, state.joint, state.field) == ("joint_states", "elbow", "velocity")
    assert ("elbow_effort" in robot.states) == (command != "effort")
    sent = robot.inputs["elbow_command"]
    assert (sent.topic, sent.field, sent.safe) == (
        f"forward_{command}_controller/commands",
        "data.2",
        safe,
    )


def test_other_topics_may_be_named_and_an_arm_that_would_fall_needs_a_word():
    own = {"wrist_position": {"topic": "encoder"}}
    robot = on_robot(
        robot__commands="/left/commands", robot__joint_states="/left/joints", robot__states=own
    )
    assert robot.inputs["waist_command"].topic == "/left/commands"
    assert [robot.states[f"{name}_position"].topic for name in ("waist", "wrist")] == [
        "/left/joints",
        "encoder",
    ]
    with pytest.raises(InputError, match="the arm falls"):
        on_robot(settings__compensated=False)
    assert (
        on_robot(settings__compensated=False, robot__safe=[0, -5, 0, 0])
        .inputs["shoulder_command"]
        .safe
        == -5
    )
    with pytest.raises(InputError, match="is for a task from a URDF"):
        load(ROOT / "examples/crane/robot.yaml", {"robot.safe": 0})


def test_in_yaml_a_mistake_has_its_file_and_no_traceback():
    done = cbmpc_here("check", EXAMPLE, "--set", "settings.urdf=none.urdf")
    assert done.returncode == 2 and f"Cannot read {EXAMPLE.parent / 'none.urdf'}" in done.stderr


@pytest.mark.slow
def test_the_example_rests_at_each_goal_until_shortly_before_the_next():
    (episode,) = run(load(EXAMPLE, {"episodes": 1}))
    assert not episode.unsafe
    for waist, end in (-0.8, 125), (0.8, 250):
        resting = episode.trace.states[end - 30 : end - 20]
        np.testing.assert_allclose(resting[:, :4], [[waist, 0.7, 1.4, 1.04]] * 10, atol=0.03)


def test_the_example_moves_its_arm_in_mujoco_over_dds(processes, tmp_path):
    pytest.importorskip("mujoco")
    processes.start([sys.executable, EXAMPLE.with_name("mujoco_arm.py"), "--clock", "0.5"])
    values = "plant=robot", "ros.use_sim_time=true", "ros.visualiser=false", "ros.max_misses=50"
    options = [f"--set={value}" for value in (*values, "robot.timeout=2")]
    running = processes.cbmpc("run", EXAMPLE, "--episodes", 1, "--out", tmp_path, *options)
    assert running.wait(150) == 0 and finished(tmp_path) == 1
    (episode,) = read_episodes(tmp_path)
    assert episode.trace.outcome == "complete"
    # How near it comes depends on the commands that a busy computer misses.
    waist = episode.trace.states[:, 0]
    assert np.nanmin(waist) < -0.4 and np.nanmax(waist) > 0.4

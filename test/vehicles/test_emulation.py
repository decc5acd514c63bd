"""The emulator keeps the autopilots' rules, so that a link which breaks one fails its tests."""

import ast
import math

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mav
from support import ROOT

from cbmpc_ros.plants.vehicle.emulation.airframe import STEP

LEVEL = [1, 0, 0, 0]
NORTH_NOSE_DOWN = [math.cos(0.15), 0, -math.sin(0.15), 0]


def stream(rig, seconds, quaternion=LEVEL, thrust=0.4, mask=7):
    """Run the emulator alone, on setpoints of the test's own."""
    sender = mav.MAVLink(rig.link._port, 1, 191)
    for _ in range(round(100 * seconds)):
        if quaternion:
            sender.set_attitude_target_send(0, 1, 1, mask, quaternion, 0, 0, 0, thrust)
        rig.server.receive()
        rig.autopilot.step()
    return rig.airframe.state["v"]


@pytest.fixture
def calm(rig):
    def make(kind):
        made = rig(kind, vehicle__rotorpy__wind=[[0, 0, 0]], vehicle__rotorpy__yaw_degrees=90)
        made.wait(0.1)
        return made

    return make


def test_px4_enters_offboard_only_on_a_stream_and_leaves_it_without_one(calm):
    rig = calm("px4")
    assert not rig.autopilot.switch("external")
    stream(rig, 1.2)
    assert rig.autopilot.switch("external")
    stream(rig, 0.9, None)
    assert rig.autopilot.mode == "external"
    stream(rig, 0.3, None)
    assert rig.autopilot.mode == "hold"


@pytest.mark.parametrize(("kind", "sinks"), [("px4", True), ("arducopter", False)])
def test_at_a_tilt_px4_sinks_on_the_hover_thrust_and_arducopter_does_not(calm, kind, sinks):
    rig = calm(kind)
    stream(rig, 1.2)
    assert rig.autopilot.switch("external")
    east, north, up = stream(rig, 0.8, NORTH_NOSE_DOWN)
    assert north > 1 and abs(east) < 0.02
    assert (up < -0.25) == sinks


@pytest.mark.parametrize(
    ("mode", "changes"),
    [("pilot", {}), ("external", {"mask": 3}), ("external", {"quaternion": [1.01, 0, 0, 0]})],
)
def test_arducopter_ignores_setpoints_outside_guided_and_malformed_ones(calm, mode, changes):
    rig = calm("arducopter")
    rig.autopilot.switch(mode)
    assert np.abs(stream(rig, 0.5, thrust=0.8, **changes)).max() < 0.05


def test_arducopter_without_the_option_holds_its_height_at_a_thrust_of_one_half(calm):
    rig = calm("arducopter")
    rig.autopilot.parameters["GUID_OPTIONS"] = 0
    rig.autopilot.switch("external")
    assert abs(stream(rig, 0.5, thrust=0.5)[2]) < 0.02
    rig.autopilot.parameters["GUID_OPTIONS"] = 8
    assert stream(rig, 0.5, thrust=0.5)[2] > 0.5


def test_the_delay_is_split_between_commands_and_readings(calm):
    rig = calm("arducopter")
    rig.autopilot.switch("external")
    rig.autopilot.offer(np.array([0, 0, math.pi / 2]), 1.0)
    before, climbs, ages = rig.airframe.state["v"][2], [], []
    for _ in range(4):
        reading = rig.autopilot.step()
        climbs.append(rig.airframe.state["v"][2] - before > 0.01)
        ages += [rig.airframe.time - reading.time] if reading else []
    assert climbs == [False, False, True, True] and ages == pytest.approx([0.02, 0.02])


@pytest.mark.parametrize("airframe", ["hummingbird", "crazyflie"])
def test_the_rigs_physics_are_rotorpys(rig, airframe):
    rig = rig(vehicle__rotorpy__airframe=airframe)
    rng = np.random.default_rng(0)
    state = rig.airframe.state | {"wind": np.array([6.0, -3.0, 0.0])}
    state["x"][2] = 50.0
    # Leaps of the setpoint, which also drive the rotors into their limits.
    for _ in range(10):
        attitude = state["q"] + rng.normal(0, 0.2, 4)
        control = {"cmd_q": attitude, "cmd_thrust": rng.uniform(0, 2.5) * rig.airframe.weight}
        for _ in range(10):
            ours = rig.airframe._physics.step(state, control, STEP)
            state = rig.rotorpy.step(state, control, STEP)
            for name, value in state.items():
                np.testing.assert_allclose(ours[name], value, rtol=1e-9, atol=1e-9)


def test_the_emulator_imports_nothing_of_the_links():
    package = ROOT / "cbmpc_ros"
    files = [
        *package.glob("plants/vehicle/emulation/*.py"),
        package / "nodes/rotorpy.py",
        package / "nodes/links/emulator.py",
    ]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    ours = {
        name
        for name in modules
        if name.startswith(("cbmpc_ros.plants.vehicle", "cbmpc_ros.nodes.links."))
    }
    shared = {name for name in ours if "emulat" not in name}
    assert len(files) > 2 and ours and not shared

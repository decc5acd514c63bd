"""The box stays where the user put it, or the vehicle is not flown."""

import math

import numpy as np
import pytest
from vehicles.rig import BOTH, constant, steady

from cbmpc_ros import load
from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.protocol.messages import Directive, Phase, Placed, Tag
from cbmpc_ros.plants.vehicle.earth import Geodetic
from cbmpc_ros.plants.vehicle.supervisor import Stage

pytestmark = pytest.mark.slow
CONFIRM = "ros2 service call /vehicle/confirm_frame std_srvs/srv/Trigger"
EARTH = {"vehicle__earth_origin": [-33.9, 151.2]}


def ready(rig, seconds=8):
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY, seconds)


def swap_battery(rig, east=2.5):
    """Land to the east, reboot there, and take off again."""
    rig.autopilot._anchor[0] = east
    rig.wait(4)
    rig.autopilot.switch("land")
    rig.until(lambda: not rig.autopilot.armed)
    rig.autopilot.reboot()
    rig.wait(5)
    rig.autopilot.lift_off(0.05)
    rig.autopilot._anchor[2] = 1.5
    rig.wait(3)


def needs_confirming(rig, words):
    rig.prepare()
    for _ in range(500):
        rig.tick()
        assert rig.supervisor.stage in (Stage.WAITING, Stage.HANDOVER)
    assert words in rig.supervisor.advice and rig.supervisor.advice.endswith(CONFIRM)
    assert rig.supervisor.confirm_frame()[0]
    ready(rig, 1)


def test_metres_between_places_agree_with_the_haversine_formula():
    here, there = Geodetic(-33.9, 179.9995, 10.0), Geodetic(-33.899, -179.9992, 12.0)
    north, east = np.radians([0.001, 0.0013])
    cosines = math.cos(math.radians(here.latitude)) * math.cos(math.radians(there.latitude))
    arc = 2 * math.asin(math.sqrt(math.sin(north / 2) ** 2 + cosines * math.sin(east / 2) ** 2))
    way = here.to(there, 6_371_000)
    assert np.hypot(*way[:2]) == pytest.approx(6_371_000 * arc, abs=1e-3)
    assert (way > 0).all() and way[2] == 2


@BOTH
def test_after_a_reboot_elsewhere_the_operator_must_confirm_the_frame(rig, kind):
    rig = rig(kind)
    ready(rig)
    swap_battery(rig)
    needs_confirming(rig, "`vehicle.earth_origin: [47.4000000, 8.5000000]`")


def test_without_a_datum_a_reboot_is_known_by_the_break_in_the_odometry(rig):
    rig = rig("arducopter")
    rig.server.muted.add("GPS_GLOBAL_ORIGIN")
    ready(rig)
    swap_battery(rig, east=0.5)
    needs_confirming(rig, "as in a reboot")


def test_a_datum_that_no_gps_ties_the_estimate_to_does_not_vouch_for_the_frame(rig, monkeypatch):
    rig = rig(vehicle__use_gps=False)
    monkeypatch.setattr(type(rig.estimator), "datum", rig.estimator.datum)
    ready(rig)
    swap_battery(rig)
    needs_confirming(rig, "as in a reboot")


@BOTH
def test_a_box_that_is_fixed_to_the_earth_survives_a_battery_swap(rig, kind):
    rig = rig(kind, vehicle__origin=[30, -40, 0], **EARTH)
    ready(rig)
    swap_battery(rig)
    rig.engage()
    rig.until(lambda: rig.at_start is not None, 15)
    np.testing.assert_allclose(rig.airframe.state["x"], rig.start[:3], atol=0.2)


def test_a_box_cannot_be_fixed_to_the_earth_by_an_autopilot_that_tells_no_origin(rig):
    rig = rig(**EARTH)
    rig.server.muted.add("GPS_GLOBAL_ORIGIN")
    rig.prepare()
    rig.wait(3)
    assert "`vehicle.earth_origin` needs" in rig.supervisor.advice


@pytest.mark.parametrize(
    "place", [[47.4], [8.5, 47.4, 1, 2], [95, 8], [47, 200], [47, 8, 1e7], [math.nan, 0]]
)
def test_an_earth_origin_that_is_no_place_is_refused(place):
    with pytest.raises(InputError, match=r"vehicle\.earth_origin"):
        load("flight", {"vehicle.earth_origin": place})


@pytest.mark.parametrize("fixed", [False, True])
def test_an_origin_that_moves_at_speed_is_named_and_the_stop_is_made_in_the_old_frame(
    flying, fixed
):
    rig = flying(**(EARTH if fixed else {}))
    rig.policy = constant(0, 0.25, 0)
    rig.until(lambda: rig.airframe.state["v"][0] > 2)
    steps = rig.step
    rig.estimator.move_origin(np.array([2.0, 0, 0]))
    rig.until(lambda: rig.autopilot.mode == "hold", 3)
    assert rig.traces[0].outcome == "frame moved" and len(rig.traces[0].table) <= steps + 1
    assert abs(rig.airframe.state["v"][0]) < 0.5
    if fixed:
        ready(rig)
        np.testing.assert_allclose(
            rig.supervisor.odometry.position, rig.airframe.state["x"], atol=0.05
        )
    else:
        needs_confirming(rig, "origin has moved by 2.0 m")


@pytest.mark.parametrize("comes_back", [False, True])
def test_without_a_datum_a_jump_moves_the_box_unless_it_jumps_back(rig, comes_back):
    rig = rig(vehicle__use_gps=False)
    rig.server.muted.add("GPS_GLOBAL_ORIGIN")
    ready(rig)
    rig.estimator.origin[0] += 1.0
    rig.wait(0.3)
    if comes_back:
        rig.estimator.origin[0] -= 1.0
        ready(rig)
    else:
        needs_confirming(rig, "jumped by 1.0 m")


@BOTH
def test_a_heading_reset_at_speed_keeps_no_step_and_the_brakes_still_push_backwards(flying, kind):
    rig = flying(kind)
    rig.policy = constant(0, 0.25, 0)
    rig.until(lambda: rig.airframe.state["v"][0] > 2)
    rig.estimator.heading = math.pi / 2
    rig.until(lambda: rig.autopilot.mode == "hold", 3)
    assert (rig.traces[0].outcome, len(rig.traces[0].table)) == ("heading error", 0)
    assert np.linalg.norm(rig.airframe.state["v"]) < 0.6
    needs_confirming(rig, "the heading was reset by 90°")


def test_a_new_origin_that_is_heard_of_before_its_jump_is_named_too(flying):
    rig = flying()
    rig.estimator.move_origin(np.array([2.0, 0, 0]))
    rig.link.located(Geodetic(*rig.estimator.datum))
    rig.until(lambda: rig.traces, 3)
    assert rig.traces[0].outcome == "frame moved"


def test_the_frame_cannot_be_confirmed_under_a_flying_vehicle(flying):
    assert not flying().supervisor.confirm_frame()[0]


@pytest.mark.parametrize(("stated", "asks"), [([0, 0, 0], True), ([1, 0, 0], False)])
def test_a_resumed_run_notices_a_reboot_unless_the_origin_was_set_anew(rig, stated, asks):
    rig = rig()
    rig.policy = steady(rig.model)
    tag = Tag(1, 1, 0)
    before = Placed(tag, np.zeros(3), np.array(stated), rig.estimator.datum)
    directive = Directive(tag, Phase.PREPARE, np.empty(0), placement=before)
    placed = Directive.decode(directive.encode(), rig.model).placement
    rig.estimator.move_origin(np.array([0, 1.5, 0]))
    rig.supervisor.watchdog.placement.recall(placed.stated, Geodetic(*placed.datum))
    needs_confirming(rig, "moved by 1.5 m") if asks else ready(rig)

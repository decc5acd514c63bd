import os
import socket

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mav
from support import wait_until
from vehicles.rig import free_url

from cbmpc_ros import load
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.plants.vehicle.mavlink import MavlinkLink
from cbmpc_ros.plants.vehicle.supervisor import Stage


@pytest.mark.parametrize(("kind", "hover"), [("px4", 0.5), ("arducopter", 0.35)])
def test_the_autopilots_hover_thrust_is_the_first_guess(rig, kind, hover):
    rig = rig(kind)
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY)
    assert rig.supervisor.thrust.hover == pytest.approx(hover)
    assert rig.link.battery == pytest.approx(1.0, abs=0.02)


def test_px4_that_drops_external_setpoints_is_refused(rig):
    rig = rig()
    rig.autopilot.parameters["MAV_FWDEXTSP"] = 0
    with pytest.raises(InputError, match=r"MAV_FWDEXTSP is 0.*Set it to 1"):
        rig.wait(2)


def test_until_the_parameters_are_read_it_is_not_ready(rig):
    rig = rig("arducopter")
    del rig.autopilot.parameters["GUID_OPTIONS"]
    rig.prepare()
    rig.wait(2)
    assert rig.supervisor.stage is Stage.WAITING
    assert rig.supervisor.advice == "ArduCopter has not sent GUID_OPTIONS"


def test_an_aeroplane_is_refused(rig):
    rig = rig()
    rig.server.mav.heartbeat_send(mav.MAV_TYPE_FIXED_WING, mav.MAV_AUTOPILOT_PX4, 0, 0, 0)
    with pytest.raises(InputError, match="not a multirotor"):
        rig.tick()


@pytest.mark.parametrize("kind", [mav.MAV_TYPE_DODECAROTOR, mav.MAV_TYPE_DECAROTOR])
def test_an_airframe_whose_thrust_px4_would_drop_is_refused_before_it_falls(rig, kind):
    rig = rig()
    rig.autopilot.parameters["MAV_TYPE"] = kind
    with pytest.raises(InputError, match=f"MAV_TYPE {kind}.*would fall.*stack: px4"):
        rig.begin()


def test_noise_and_other_systems_on_the_link_do_not_disturb_a_flight(flying):
    rig, rng = flying(), np.random.default_rng(0)
    others = mav.MAVLink(rig.server, 2, 1), mav.MAVLink(rig.server, 1, mav.MAV_COMP_ID_CAMERA)
    for _ in range(30):
        for other in others:
            other.heartbeat_send(mav.MAV_TYPE_GCS, mav.MAV_AUTOPILOT_INVALID, 0, 0, 0)
        rig.server.write(rng.bytes(40))
        rig.wait(0.03)
    assert rig.supervisor.stage is Stage.FLYING and rig.step >= 13


def test_a_port_that_is_in_use_is_refused():
    url = free_url()
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", int(url.rpartition(":")[2])))
        with pytest.raises(InputError, match=r"'vehicle\.url'.*no other program"):
            MavlinkLink(load("flight", {"vehicle.url": url}).config.vehicle)


def test_over_tcp_the_autopilot_is_heard_and_a_closed_connection_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp:127.0.0.1:{server.getsockname()[1]}"
        link = MavlinkLink(load("flight", {"vehicle.url": url}).config.vehicle)
        with server.accept()[0] as peer, peer.makefile("wb", buffering=0) as stream:
            mav.MAVLink(stream, 1, 1).heartbeat_send(2, mav.MAV_AUTOPILOT_PX4, 129, 6 << 16, 4)
            wait_until(lambda: link.poll(0.0) and link.engaged)
        with pytest.raises(CbmpcError, match="broke"):
            wait_until(lambda: not link.poll(0.0), 10)
        link.close()


def test_over_udpout_the_link_speaks_first_and_hears_the_answer():
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        peer.settimeout(30)
        url = f"udpout:127.0.0.1:{peer.getsockname()[1]}"
        link = MavlinkLink(load("flight", {"vehicle.url": url}).config.vehicle)
        link.poll(0.0)
        peer.connect(peer.recvfrom(100)[1])
        with peer.makefile("wb", buffering=0) as stream:
            mav.MAVLink(stream, 1, 1).heartbeat_send(2, mav.MAV_AUTOPILOT_ARDUPILOTMEGA, 129, 20, 4)
        wait_until(lambda: link.poll(0.0) and link.engaged)
        link.close()


def test_over_a_serial_port_the_autopilot_is_heard():
    pytest.importorskip("serial", reason="pyserial is not installed")
    ours, theirs = os.openpty()
    url = f"{os.ttyname(theirs)},921600"
    link = MavlinkLink(load("flight", {"vehicle.url": url}).config.vehicle)
    with open(ours, "wb", buffering=0) as stream:
        mav.MAVLink(stream, 1, 1).heartbeat_send(2, mav.MAV_AUTOPILOT_PX4, 129, 6 << 16, 4)
        wait_until(lambda: link.poll(0.0) and link.engaged)
    link.close()
    os.close(theirs)


@pytest.mark.parametrize("url", ["flight.tlog", "udpin:127.0.0.1", "udpin::14540", "/dev/ttyS0"])
def test_a_url_that_is_no_connection_is_refused(url):
    with pytest.raises(InputError, match=r"vehicle\.url.*udpin:127\.0\.0\.1:14540"):
        load("flight", {"vehicle.url": url})


def test_the_default_url_is_on_this_machine():
    assert load("flight").config.vehicle.url == "udpin:127.0.0.1:14540"

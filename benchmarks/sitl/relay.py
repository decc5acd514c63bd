"""What stands between the autopilot and the package: a radio, and a ground station on it."""

import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

from pymavlink.dialects.v20 import common as mav

from sitl.channel import Channel, Conditions
from sitl.pilot import GROUND_STATION
from sitl.simulator import LOOPBACK, PRODUCT_PORT, RELAY_PORT

# MAVProxy's default.
_STATION_HZ = 4
_POSITIONS = mav.MAVLINK_MSG_ID_ODOMETRY, mav.MAVLINK_MSG_ID_LOCAL_POSITION_NED
_STATES = (*_POSITIONS, mav.MAVLINK_MSG_ID_ATTITUDE_QUATERNION)
# What a companion may send without commanding anything: it asks, and says that it is there.
_HARMLESS = {"HEARTBEAT", "TIMESYNC", "SYSTEM_TIME", "REQUEST_DATA_STREAM"}
_HARMLESS |= {"PARAM_REQUEST_READ", "PARAM_REQUEST_LIST", "MISSION_REQUEST_LIST", "MISSION_ACK"}
_REQUESTS = {
    mav.MAV_CMD_SET_MESSAGE_INTERVAL,
    mav.MAV_CMD_GET_MESSAGE_INTERVAL,
    mav.MAV_CMD_REQUEST_MESSAGE,
    mav.MAV_CMD_REQUEST_AUTOPILOT_CAPABILITIES,
    mav.MAV_CMD_GET_HOME_POSITION,
}


class Relay:
    """Passes datagrams between an autopilot, which sends to `port`, and its peer at `far_port`."""

    def __init__(self, clock: Callable[[], float], seed: int, port: int, far_port: int) -> None:
        self._clock = clock
        self.sockets = self._autopilot, self._product = _bound(port), _bound(0)
        self._far = LOOPBACK, far_port
        self._peer: Any = None
        self.conditions = Conditions()
        self._down = Channel(self.conditions, 2 * seed)
        self._up = Channel(self.conditions, 2 * seed + 1)

    @property
    def next_due(self) -> float:
        return min(self._down.next_due, self._up.next_due)

    def read(self) -> None:
        now = self._clock()
        with suppress(BlockingIOError):
            while True:
                data, self._peer = self._autopilot.recvfrom(65536)
                self._down.put(data, now)
                self._see_down(data)
        with suppress(BlockingIOError):
            while True:
                data = self._product.recv(65536)
                self._up.put(data, now)
                self._see_up(data)
        for data in self._down.take(now):
            self._product.sendto(data, self._far)
        for data in self._up.take(now):
            self._autopilot.sendto(data, self._peer)

    def _see_down(self, data: bytes) -> None:
        """Note what the autopilot has sent."""

    def _see_up(self, data: bytes) -> None:
        """Note what it has been sent."""


class Station(Relay):
    """A ground station that shares the package's MAVLink, as MAVProxy does with `--out`.

    `commands` names whatever the package has sent that could act on the vehicle.
    """

    def __init__(self, clock: Callable[[], float], seed: int) -> None:
        super().__init__(clock, seed, RELAY_PORT, PRODUCT_PORT)
        self._mav = mav.MAVLink(None, GROUND_STATION, mav.MAV_COMP_ID_MISSIONPLANNER)
        self._mav.robust_parsing = True
        self._arrivals: dict[int, list[float]] = {number: [] for number in _POSITIONS}
        self.commands: set[str] = set()

    def rate(self, seconds: float) -> float:
        """Return how many positions a second have come of late, in the more frequent message."""
        since = self._clock() - seconds
        return max(sum(t > since for t in times) for times in self._arrivals.values()) / seconds

    def longest_gap(self, since: float) -> float:
        """Return the longest pause between positions, in the more frequent message."""
        recent = max(
            ([t for t in times if t > since] for times in self._arrivals.values()), key=len
        )
        return max(later - t for t, later in pairwise([since, *recent, self._clock()]))

    def lower_rates(self, by_interval: bool) -> None:
        """Ask for slow streams: all at once, or one by one where that request is ignored."""
        requests = [self._mav.request_data_stream_encode(1, 1, 0, _STATION_HZ, 1)]
        if by_interval:
            command = mav.MAV_CMD_SET_MESSAGE_INTERVAL
            period = 1e6 / _STATION_HZ
            requests = [
                self._mav.command_long_encode(1, 1, command, 0, number, period, 0, 0, 0, 0, 0)
                for number in _STATES
            ]
        for request in requests:
            self._autopilot.sendto(request.pack(self._mav), self._peer)

    def _see_down(self, data: bytes) -> None:
        for number in _message_ids(data):
            if number in self._arrivals:
                self._arrivals[number].append(self._clock())

    def _see_up(self, data: bytes) -> None:
        for message in self._mav.parse_buffer(data) or ():
            self._classify(message)

    def _classify(self, message: Any) -> None:
        kind = message.get_type()
        if kind in ("COMMAND_LONG", "COMMAND_INT"):
            if message.command not in _REQUESTS:
                self.commands.add(f"command {message.command}")
        elif kind not in _HARMLESS:
            self.commands.add(kind)


def _bound(port: int) -> socket.socket:
    end = socket.socket(type=socket.SOCK_DGRAM)
    end.bind((LOOPBACK, port))
    end.setblocking(False)
    return end


def _message_ids(data: bytes) -> Iterator[int]:
    """Read just the headers of unsigned frames, since decoding them all would be slow."""
    while len(data) >= 8:
        if data[0] == mav.PROTOCOL_MARKER_V2:
            yield int.from_bytes(data[7:10], "little")
            data = data[data[1] + 12 :]
        else:
            yield data[5]
            data = data[data[1] + 8 :]

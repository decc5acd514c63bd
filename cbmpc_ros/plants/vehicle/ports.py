"""The socket or serial port under a MAVLink link."""

import os
import socket
import stat
from contextlib import suppress
from typing import Any

from pymavlink import mavutil

from cbmpc_ros.errors import InputError


class SharedPort:
    """A connection that another process opened, by its file descriptor.

    With it, a process can take over while the first still holds the port, and from the address
    that the autopilot knows.
    """

    def __init__(self, descriptor: int) -> None:
        self.fd = descriptor
        self._peer = None
        is_socket = stat.S_ISSOCK(os.fstat(descriptor).st_mode)
        self._socket = socket.socket(fileno=os.dup(descriptor)) if is_socket else None

    def recv(self, size: int) -> bytes:
        with suppress(BlockingIOError, ConnectionRefusedError):
            if self._socket is None:
                return os.read(self.fd, size)
            data, peer = self._socket.recvfrom(size, socket.MSG_DONTWAIT)
            self._peer = peer or self._peer
            return data
        return b""

    def write(self, data: bytes) -> None:
        # As in pymavlink, what cannot be sent is lost, and the silence that follows tells.
        with suppress(OSError):
            if self._socket and self._socket.type == socket.SOCK_DGRAM and self._peer:
                self._socket.sendto(data, self._peer)
            else:
                os.write(self.fd, data)

    def close(self) -> None:
        if self._socket:
            self._socket.close()


def _hung_up() -> None:
    raise ConnectionError("the other side has closed it")


def open_port(url: str) -> Any:
    try:
        if url.startswith("udpin:"):
            # pymavlink would share the port, and two listeners would each get part of the data.
            _, host, port = url.split(":")
            with socket.socket(type=socket.SOCK_DGRAM) as trial:
                trial.bind((host, int(port)))
        if url.startswith("/dev/"):
            device, _, baud = url.partition(",")
            return mavutil.mavserial(device, baud=int(baud))
        connection = mavutil.mavlink_connection(url, retries=0)
        if url.startswith("udpout:127.0.0.1:"):
            # Left unbound, the socket would listen on every interface.
            connection.port.bind(("127.0.0.1", 0))
        # pymavlink would print a line at each read of a closed TCP connection, and go on.
        connection.handle_eof = _hung_up
        return connection
    except ImportError as error:
        raise InputError(f"{url} needs pyserial. Install it: pip install pyserial") from error
    except OSError as error:
        raise InputError(
            f"'vehicle.url' is {url}, which cannot be opened: {error}. Check the address, and "
            "that no other program is using it."
        ) from error

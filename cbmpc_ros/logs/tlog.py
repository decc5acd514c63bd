"""MAVLink telemetry logs: each message follows the microseconds at which it was recorded.

pymavlink checks and decodes the messages. They are found here, so that only the wanted ones are
decoded, and so that a damaged length does not put the times that follow out of step.
"""

import math
import mmap
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.streams import Collector, LogStream, Recording, Wanted, number_at, steps_to
from cbmpc_ros.logs.table import LogAccount, listing

_TIME = 8
_V1 = 0xFE
_V2 = 0xFD
# A time before the year 2200, and the start of a message.
_START = re.compile(rb"\0[\0-\x19].{6}[\xfd\xfe]", re.DOTALL)
_CLOCKS = {"time_boot_ms": 1e-3, "time_usec": 1e-6, "usec": 1e-6}
# By MAV_AUTOPILOT. A ground station, a gimbal or a companion computer has none.
_AUTOPILOTS = {3: "ardupilot-tlog", 12: "px4-tlog"}
_NO_AUTOPILOT = 8
# A radio garbles some bytes of any log, and the checksums keep them out.
_USUAL_LOSS = 0.01
Sender = tuple[int, int]


def is_tlog(head: bytes, timed: bool = True) -> bool:
    """Say whether three messages follow each other near the start, or fewer make up the file."""
    lead = _TIME * timed
    for match in (_START if timed else re.compile(rb"[\xfd\xfe]")).finditer(head, 0, 600):
        at = match.start()
        for _ in range(3 if timed else 6):
            at = _end(head, at + lead) if not timed or _START.match(head, at) else 0
            if not at or (at == len(head) and not match.start()):
                break
        if at:
            return True
    return False


def read_tlog(path: Path, file: Path, wanted: Wanted, system: int | None) -> Recording:
    """Read one vehicle's messages from `file`, which is `path` or its unpacked copy."""
    from pymavlink.dialects.v20 import all as mav

    account = LogAccount(path)
    parser = mav.MAVLink(None)
    counts: Counter[tuple[str, Sender]] = Counter()
    found: dict[tuple[str, Sender], dict[str | None, Collector]] = {}
    autopilots: dict[Sender, int] = {}
    steps = {topic: list(map(steps_to, names)) for topic, names in (wanted or {}).items()}
    for order, (recorded, number, sender, frame) in enumerate(_frames(file, account)):
        kind = mav.mavlink_map.get(number)
        name = kind.msgname if kind else f"message {number}"
        field = kind and ("param_id" if name == "PARAM_VALUE" else kind.instance_field)
        if name == "HEARTBEAT" or (name in steps if wanted is not None else field):
            try:
                message = parser.decode(bytearray(frame))
            except mav.MAVError:
                account.read[name] += 1
                account.drop(name, "with a wrong checksum")
                continue
            if name == "HEARTBEAT" and message.autopilot != _NO_AUTOPILOT:
                autopilots[sender] = message.autopilot
            instances = found.setdefault((name, sender), {})
            instance = str(getattr(message, field)) if field else None
            if instance not in instances:
                instances[instance] = Collector(_fields(kind), (wanted or {}).get(name, []))
            stamps = (vars(message)[n] * unit for n, unit in _CLOCKS.items() if n in vars(message))
            values = (number_at(message, own) for own in steps.get(name, []))
            instances[instance].add(order, recorded, next(stamps, math.nan), values)
        counts[name, sender] += 1

    vehicle = _vehicle(path, autopilots, [s for name, s in counts if name in steps], system)
    kinds = {kind.msgname: kind for kind in mav.mavlink_map.values()}
    streams = []
    senders = _senders(counts, vehicle, autopilots)
    for (name, sender), count in sorted(counts.items()):
        if sender != senders.get(name):
            account.read[name] += count
            account.drop(name, "from other senders", count)
            if name in steps and name in senders:
                account.note(f"{name} is taken from {_named(senders[name])}, not {_named(sender)}")
        elif (name, sender) in found:
            streams += [own.stream(name, key) for key, own in found[name, sender].items()]
        else:
            streams.append(
                LogStream(name, None, count, _fields(kinds[name]) if name in kinds else {})
            )
    if vehicle and len({sender[0] for sender in autopilots}) > 1:
        account.note(f"of several vehicles, system {vehicle[0]} is read")
    source = _AUTOPILOTS.get(autopilots.get(vehicle or (0, 0), 0), "tlog")
    return Recording(source, streams, account)


def _end(data: Any, at: int) -> int:
    """Return where the message that starts here ends, or 0 if none does."""
    if at + 8 > len(data) or data[at] not in (_V1, _V2) or (data[at] == _V2 and data[at + 2] > 1):
        return 0
    # Header and checksum, and a signature if MAVLink 2's flag says so.
    end = at + data[at + 1] + (8 if data[at] == _V1 else 12 + 13 * data[at + 2])
    return end if end <= len(data) else 0


def _frames(file: Path, account: LogAccount) -> Iterator[tuple[float, int, Sender, bytes]]:
    """Yield the seconds, the number of the type, the sender and the bytes of each message."""
    with file.open("rb") as own, mmap.mmap(own.fileno(), 0, access=mmap.ACCESS_READ) as data:
        at = 0
        size = len(data)
        skipped = 0
        while at < size:
            end = _end(data, at + _TIME) if _START.match(data, at) else 0
            if not end or not (end + _TIME >= size or _START.match(data, end)):
                match = _START.search(data, at + 1)
                following = match.start() if match else size
                del match
                if following == size and size - at < 300:
                    account.note("left out the last message, which is cut off")
                else:
                    skipped += following - at
                at = following
                continue
            frame = data[at + _TIME : end]
            recorded = int.from_bytes(data[at : at + _TIME], "big")
            if frame[0] == _V1:
                yield recorded / 1e6, frame[5], (frame[3], frame[4]), frame
            else:
                number = int.from_bytes(frame[7:10], "little")
                yield recorded / 1e6, number, (frame[5], frame[6]), frame
            at = end
    text = f"{skipped} bytes are no sound message, and were skipped"
    if skipped > _USUAL_LOSS * size:
        account.warn("damaged", f"{text}. Check the link, or use the autopilot's own log.")
    elif skipped:
        account.note(text)


def _vehicle(
    path: Path, autopilots: dict[Sender, int], sending: list[Sender], system: int | None
) -> Sender | None:
    """Choose the autopilot, or else whoever sent the wanted messages."""
    candidates = sorted(autopilots or set(sending))
    systems = sorted({sender[0] for sender in candidates})
    active = sorted({sender[0] for sender in sending} & set(systems))
    if system is not None and system not in systems:
        raise InputError(
            f"{path} has no vehicle with the `system` {system} that the column map names. "
            f"It has {listing(list(map(str, systems))) or 'none'}."
        )
    if system is None and len(active) > 1:
        raise InputError(
            f"{path} holds the vehicles with the system ids {listing(list(map(str, active)))}. "
            f"Choose one in a column map, as in `system: {active[0]}`. "
            f"`cbmpc columns --system {active[0]} --task …` starts one."
        )
    chosen = system or next(iter(active or systems), None)
    return next((sender for sender in candidates if sender[0] == chosen), None)


def _senders(
    counts: Counter[tuple[str, Sender]], vehicle: Sender | None, autopilots: dict[Sender, int]
) -> dict[str, Sender]:
    """Take each type from the autopilot, or else from its busiest sender that is no other vehicle.

    A gimbal sends its own attitude under the vehicle's system id.
    """
    rivals = {sender[0] for sender in autopilots if vehicle and sender[0] != vehicle[0]}
    ranked = sorted(counts, key=lambda key: (key[1] == vehicle, counts[key]))
    return {name: sender for name, sender in ranked if sender[0] not in rivals}


def _named(sender: Sender) -> str:
    return f"system {sender[0]}, component {sender[1]}"


def _fields(kind: Any) -> dict[str, str]:
    """Return the fields that hold numbers, with their units."""
    fields: dict[str, str] = {}
    for name, type_, place in zip(kind.fieldnames, kind.fieldtypes, kind.orders, strict=True):
        length = kind.array_lengths[place] * (type_ != "char")
        names = [f"{name}[{i}]" for i in range(min(length, 16))] or [name] * (type_ != "char")
        fields |= dict.fromkeys(names, kind.fieldunits_by_name.get(name, ""))
    return fields

"""Units, and how logs spell them."""

import math
import re

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
UNITS = {
    **TIME_UNITS,
    **dict.fromkeys(("m", "m/s", "m/s^2", "rad", "rad/s"), 1.0),
    **dict.fromkeys(("deg", "deg/s"), math.pi / 180),
    **dict.fromkeys(("cdeg", "cdeg/s"), math.pi / 18000),
    **dict.fromkeys(("cm", "cm/s", "cm/s^2"), 0.01),
    **dict.fromkeys(("mm", "mm/s", "mm/s^2", "mrad", "mrad/s"), 1e-3),
    **dict.fromkeys(("ft", "ft/s", "ft/s^2"), 0.3048),
    **{"km": 1e3, "in": 0.0254, "yd": 0.9144, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600},
    **{"g": 9.80665, "rpm": math.pi / 30},
}
_WORDS = {
    "s": "sec secs second seconds sekunde sekunden secondes segundos",
    "ms": "msec millis millisecond milliseconds",
    "us": "µs μs usec micros microsecond microseconds",
    "ns": "nsec nanosecond nanoseconds",
    "min": "mins minute minutes minuten minutos",
    "h": "hr hrs hour hours stunde stunden heures horas",
    "d": "day days",
    "m": "meter meters metre metres",
    "cm": "centimeter centimeters centimetre centimetres zentimeter",
    "mm": "millimeter millimeters millimetre millimetres",
    "ft": "foot feet",
    "yd": "yard yards",
    "in": "inch inches",
    "rad": "radian radians",
    "deg": "° º degs degree degrees degheading",
    "deg/s": "dps",
    "km/h": "kph kmh",
    "kn": "kt kts knot knots",
}
_SPELLINGS = {word: unit for unit, words in _WORDS.items() for word in words.split()}
# These differ from a unit above only in case: kilonewtons, siemens, henries, millimolar.
_OTHERS = {"kN", "S", "mS", "uS", "µS", "H", "mM"}
_BRACKETED = re.compile(r"(.*\S)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_APPENDED = re.compile(r"(.*\S)\s*/\s*(\S+)|((?i:time|timestamp))[_ ](?:in[_ ])?(\S+)")


def known_unit(text: str) -> str | None:
    """Return the key of `UNITS` that this text spells, if any."""
    text = text.strip().strip("()[]").rstrip(".").replace(" ", "")
    if text in _OTHERS:
        return None
    text = re.sub(r"(²|\*\*2|(?<=s)2|(?<=/s)/s)$", "^2", text.lower())
    unit = "/".join(_SPELLINGS.get(part, part) for part in text.split("/"))
    return unit if unit in UNITS else None


def unit_within(text: str) -> str:
    """Return the one unit that a phrase such as `minutes since start` spells out, or the text."""
    words = [word for word in re.findall(r"\w{3,}", text) if known_unit(word)]
    return (
        words[0]
        if len(words) == 1
        and not known_unit(text)
        and "per" not in text.split()
        and "/" not in text
        else text
    )


def split_unit(name: str) -> tuple[str, str]:
    """Split a column's name such as `Time (s)`, `x [ft]`, `t/ms` or `time_us`. `q[0]` has none."""
    if match := _BRACKETED.fullmatch(name):
        unit = (match[2] or match[3] or "").strip()
        return (name, "") if unit.isdecimal() else (match[1], unit)
    match = _APPENDED.fullmatch(name)
    if match and known_unit(match[2] or match[4]):
        return match[1] or match[3], match[2] or match[4]
    return name, ""

"""Numbers as loggers and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable
from datetime import datetime, timezone

_MISSING = {"", "-", "na", "n/a", "null", "none", "nan"}
_SPREADSHEET_ERROR = re.compile(r"#(n/a|[\w/]+[!?])")
_WORDS = {"true": 1.0, "false": 0.0}
_SPACES = re.compile(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)([.,]\d+)?(Z|[-+]\d\d:\d\d)?")


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the mark that more of the cells prove. 1,234 proves nothing, but 0,234 does."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        match = re.fullmatch(r"[-+−]?([\d.,]*)([.,])(\d+)([eE][-+]?\d+)?", cell.strip())
        if match and match[2] not in match[1]:
            grouped = len(match[3]) == 3 and re.fullmatch(r"[1-9]\d{0,2}", match[1])
            votes[match[2]] += not grouped or bool(match[4])
    return max(votes, key=lambda mark: votes[mark])


def parse_number(cell: str, mark: str) -> float:
    """Return a cell's value, or NaN for an empty one. Raise ValueError with the mend otherwise."""
    text = _SPACES.sub("", cell.strip().replace("−", "-")).lower()
    if text in _MISSING or _SPREADSHEET_ERROR.fullmatch(text):
        return math.nan
    if text in _WORDS:
        return _WORDS[text]
    other = "," if mark == "." else "."
    if other in text and re.fullmatch(r"[-+\d.,e]+", text):
        grouped = re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?", text)
        if not grouped or not (grouped[2] or text.count(other) > 1):
            raise ValueError(
                f"'{other}' may be a decimal mark or a thousands separator here. Export the "
                "numbers with decimal points and no thousands separators"
            )
        text = text.replace(other, "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError("this is not a number. Mend the cell, or leave it empty") from None


def parse_date(cell: str) -> float | None:
    """Return the seconds of an ISO 8601 date and time, or None if the cell holds none."""
    match = _DATE.fullmatch(cell.strip())
    if not match:
        return None
    moment = datetime.fromisoformat(match[1] + (match[3] or "").replace("Z", ""))
    moment = moment.replace(tzinfo=moment.tzinfo or timezone.utc)
    return moment.timestamp() + float((match[2] or "0").replace(",", "."))

"""Numbers as loggers and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable

_MISSING = {"", "-", "na", "n/a", "null", "none", "nan"}
_SPREADSHEET_ERROR = re.compile(r"#(n/a|[\w/]+[!?])")
_WORDS = {"true": 1.0, "false": 0.0}
_SPACES = re.compile(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))")
_LIST = re.compile(
    r"(?:(?:np\.)?array\((?:'\w', ?)?)?[\[({](.*?)[\])}](?:, ?dtype=\w+)?\)?", re.DOTALL
)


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


def entries_of(cell: str) -> list[str] | None:
    """Return the entries of a list as Python, NumPy, JSON or MATLAB prints it, if it is one."""
    match = _LIST.fullmatch(cell.strip())
    return re.split(r"\s*[,;]\s*|\s+", match[1].strip(" ,\n")) if match else None


def parse_entry(cell: str, mark: str, index: int | None, name: str) -> float:
    """Return a cell's number, or an entry of the list that it holds, as in `[0.5, 2]`."""
    entries = entries_of(cell)
    if entries is None:
        value = parse_number(cell, mark)
        if index and not math.isnan(value):
            raise ValueError(f"this is no list, so it has no entry {index}. Name it as `{name}`")
        return value
    if index is None and len(entries) > 1:
        raise ValueError(
            f"this is a list. Name one of its entries in the column map, as in `{name}[0]`"
        )
    if index is None and cell.strip().startswith("(") and "," not in cell:
        raise ValueError("brackets may mean a negative number. Write it with a sign")
    entry = entries[index or 0] if (index or 0) < len(entries) else ""
    # Whatever the file's other numbers have, a program wrote these, with points.
    return parse_number(re.sub(r"np\.\w+\((.*)\)", r"\1", entry).strip("'\""), ".")

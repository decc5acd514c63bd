"""Text as RViz draws it: in Liberation Sans, in ASCII only, and centred on a point."""

import unicodedata
from functools import lru_cache

# A space's width, over the text's height.
SPACE = 0.25
_SPELLINGS = str.maketrans(
    {"°": "deg ", "²": "^2", "³": "^3", "±": "+/-", "µ": "u", "μ": "u", "−": "-", "·": " "}
)
# The font's characters by their width in pixels, in a line of _LINE pixels. The others have 13.
_LINE = 27
_PIXELS = {
    character: pixels
    for pixels, characters in {
        5: "'ijl|",
        7: "!,./:;I[\\]ft",
        8: '()-`r{}"*',
        12: "Jcksvxyz^",
        14: "+<=>~",
        16: "&ABEKPSVXYFTZ",
        17: "CDHNRUw",
        20: "GOQMm%",
        23: "W@",
    }.items()
    for character in characters
}


def in_ascii(text: str) -> str:
    """Spell out the signs of units, drop accents, and put a question mark for anything else."""
    parts = unicodedata.normalize("NFKD", text.translate(_SPELLINGS))
    bare = "".join(part for part in parts if not unicodedata.combining(part))
    return "".join(c if " " <= c <= "~" or c == "\n" else "?" for c in bare)


def width(text: str) -> float:
    """Return the width of the longest line, over the height of one line."""
    return max(
        sum(SPACE if c == " " else _PIXELS.get(c, 13) / _LINE for c in line)
        for line in in_ascii(text).split("\n")
    )


@lru_cache(maxsize=256)
def shortened(line: str, room: float, ending: int = 0) -> str:
    """Cut a line to `room` times its height, and keep so many of its last characters."""
    if width(line) <= room:
        return line
    cut = max(len(line) - ending, 0)
    end = f"...{line[cut:]}"
    line = line[: min(cut, int(room * _LINE / 5))]
    while line and width(line + end) > room:
        line = line[:-1]
    return line.rstrip() + end


def wrapped(text: str, room: float, most: int) -> list[str]:
    """Break a text into at most so many lines, each no wider than `room` times its height."""
    lines: list[str] = []
    for word in text.split():
        if lines and (len(lines) == most or width(f"{lines[-1]} {word}") <= room):
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return [shortened(line, room) for line in lines]

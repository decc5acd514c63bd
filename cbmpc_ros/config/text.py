"""Text files as editors save them."""

import codecs
import json
from pathlib import Path
from typing import Any

from cbmpc_ros import limits
from cbmpc_ros.errors import InputError


def encoding_of(head: bytes) -> str:
    """Return the encoding that a file's first bytes mark, or else UTF-8."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path, most: int = limits.FILE_BYTES) -> str:
    """Return a file's text with plain newlines."""
    try:
        with path.open("rb") as file:
            content = file.read(most + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > most:
        raise InputError(f"{path} is larger than the limit of {most:,} bytes. Check the path.")
    try:
        text = content.decode(encoding_of(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path, most: int = limits.FILE_BYTES) -> Any:
    """Read a JSON file of at most `most` bytes, refusing a repeated key."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in pairs:
            if key in values:
                raise InputError(f"{path}: the key '{key}' appears twice. Keep one.")
            values[key] = value
        return values

    try:
        return json.loads(read_text(path, most), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} nests too deeply or has too long a number.") from None

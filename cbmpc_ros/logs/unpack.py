"""Logs that were compressed as a whole."""

import bz2
import gzip
import lzma
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cbmpc_ros.errors import InputError

ZSTD = b"\x28\xb5\x2f\xfd"
_BLOCK = 1 << 20
# Logs shrink by 3 to 50 times. Far more than that is a mistake, and must not fill the disk.
_MOST_GROWTH = 1000
_ALWAYS_ALLOWED = 1 << 28


def _open_zstd(path: Path) -> Any:
    import zstandard

    return zstandard.ZstdDecompressor().stream_reader(path.open("rb"), read_across_frames=True)


_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    ZSTD: _open_zstd,
}


def head_of(path: Path, size: int = 8192) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def plain_head(path: Path) -> bytes:
    """Return a file's first bytes as they are once it is unpacked."""
    opener = _opener(path)
    if opener is None:
        return head_of(path)
    with _blamed(path), opener(path) as file:
        return bytes(file.read(8192))


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield the file itself or, if it is compressed, a temporary copy that is not."""
    opener = _opener(path)
    if opener is None:
        yield path
        return
    with TemporaryDirectory(prefix="cbmpc-") as folder:
        copy = Path(folder) / "log"
        most = max(_MOST_GROWTH * path.stat().st_size, _ALWAYS_ALLOWED)
        most = min(most, shutil.disk_usage(folder).free // 2)
        with _blamed(path), opener(path) as packed, copy.open("wb") as plain:
            while block := packed.read(_BLOCK):
                if plain.tell() + len(block) > most:
                    raise InputError(
                        f"{path} unpacks to over {most:,} bytes. Unpack it yourself, on a disk "
                        "with room for it, and name the result."
                    )
                plain.write(block)
        yield copy


def _opener(path: Path) -> Callable[[Path], Any] | None:
    head = head_of(path, 16)
    return next((opener for magic, opener in _OPENERS.items() if head.startswith(magic)), None)


@contextmanager
def _blamed(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        # Each kind of compression has exceptions of its own.
        raise InputError(
            f"{path} is compressed, and cannot be unpacked ({error}). Copy it again."
        ) from error

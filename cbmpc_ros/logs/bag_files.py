"""Which files make up a bag. Its metadata is only a guide, since it is often stale or absent."""

import re
from contextlib import suppress
from pathlib import Path, PurePath

import yaml

from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.bag_storage import MCAP, ROS1, SQLITE
from cbmpc_ros.logs.table import LogAccount, listing

METADATA = "metadata.yaml"
MAGICS = MCAP, SQLITE, ROS1
_FILE = re.compile(r"(.*?)(?:_(\d+))?\.(?:mcap|db3)(?:\.zstd)?")


def is_bag_folder(path: Path) -> bool:
    return (path / METADATA).is_file() or bool(_present(path))


def bag_files(path: Path, account: LogAccount) -> list[Path]:
    """Return a bag's files in order, and warn of those that are missing or left out."""
    if path.is_file():
        kin = [f.name for f in _present(path.parent) if _series(f.name) == _series(path.name)]
        if others := [name for name in kin if _plain(name) != _plain(path.name)]:
            account.note(
                f"only this file of a split bag is read, and not {listing(others)}; "
                "name the folder to read them all"
            )
        return [path]
    listed = _listed(path, account)
    present = {_plain(file.name): file for file in _present(path)}
    present |= {_plain(name): path / name for name in listed if (path / name).is_file()}
    names = list(dict.fromkeys(map(_plain, listed)))
    series = {_series(name) for name in names if name in present} or set(map(_series, present))
    if not present:
        raise InputError(
            f"{path} has a {METADATA}, but no MCAP or SQLite file. Copy all of the bag."
        )
    if len(series) > 1 and not present.keys() & set(names):
        raise InputError(f"{path} holds several bags: {listing(list(present))}. Name their files.")
    # The other parts of the same recording belong to it. Any other file may be a copy of one.
    own = [name for name in present if name in names or _series(name) in series]
    if unlisted := [name for name in own if names and name not in names]:
        account.note(f"read {listing(unlisted)} too, which {METADATA} does not list")
    if strangers := [name for name in present if name not in own]:
        account.warn(
            "damaged",
            f"{listing(strangers)} is left out, since {METADATA} does not list it. Name it as "
            "another log, or move it away.",
        )
    numbers = {_number(name) for name in own}
    missing = [name for name in names if name not in present and len(own) != len(names)]
    if not missing and len(numbers) <= max(numbers) - min(numbers) and min(numbers) >= 0:
        missing = [f"a part between {min(numbers)} and {max(numbers)}"]
    if not missing and not names and min(numbers) > 0:
        missing = [f"every part before {min(numbers)}"]
    if missing:
        account.warn(
            "damaged",
            f"{listing(missing)} is missing, so its messages are lost. Copy all of the bag.",
        )
    return [present[name] for name in sorted(own, key=lambda name: (_number(name), name))]


def _present(folder: Path) -> list[Path]:
    """Of a file and its compressed twin, which playing a bag leaves behind, the twin comes last."""
    return sorted(
        file for file in folder.iterdir() if _FILE.fullmatch(file.name) and file.is_file()
    )


def _listed(folder: Path, account: LogAccount) -> list[str]:
    if (folder / METADATA).is_file():
        with suppress(yaml.YAMLError, KeyError, TypeError, ValueError, RecursionError):
            about = yaml.safe_load((folder / METADATA).read_bytes())["rosbag2_bagfile_information"]
            return [PurePath(name).name for name in about["relative_file_paths"]]
        account.note(f"{METADATA} cannot be read, so the files beside it are")
    return []


def _plain(name: str) -> str:
    return name.removesuffix(".zstd")


def _series(name: str) -> tuple[str, str, bool]:
    match = _FILE.fullmatch(name)
    return match[1] if match else name, PurePath(_plain(name)).suffix, _number(name) >= 0


def _number(name: str) -> int:
    match = _FILE.fullmatch(name)
    return int(match[2]) if match and match[2] else -1

"""The RViz config that shows a task."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from cbmpc_ros.config.schema import TASK_FRAME
from cbmpc_ros.errors import InputError
from cbmpc_ros.scene.scene import Scene
from cbmpc_ros.scene.sheet import HEIGHT, Sheet
from cbmpc_ros.system import cache_folder, share_folder, write_whole

# The height of the picture in the shipped layouts' window.
_PIXELS = 805


def layout_file(scene: Scene | None, frame: str = TASK_FRAME) -> Path:
    """Return the scene's layout or the default one, or a copy with another camera and frame."""
    own = scene.layout if scene else None
    source = Path(own) if own else share_folder() / "config" / "task.rviz"
    aimed = scene is not None and bool(scene.camera or not own)
    if not aimed and frame == TASK_FRAME and source.is_file():
        return source
    try:
        text = source.read_text(encoding="utf-8")
        stated = yaml.safe_load(text)
        layout = yaml.safe_load(text)
        manager = layout["Visualization Manager"]
        # A layout that is fixed in one of the user's own frames stays so.
        if manager.get("Global Options", {}).get("Fixed Frame") == TASK_FRAME:
            manager["Global Options"]["Fixed Frame"] = frame
    except OSError as error:
        raise InputError(f"Cannot read the layout {source}: {error.strerror}.") from None
    except (yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"The layout {source} is not an RViz config. Save one in RViz.") from None
    if scene and aimed:
        view = _view(Sheet(**scene.camera))
        manager["Views"] = {"Current": view, "Saved": [dict(view)]}
    if layout == stated:
        return source
    content = yaml.safe_dump(layout, sort_keys=False).encode()
    copy = cache_folder() / "layouts" / f"{hashlib.sha256(content).hexdigest()[:16]}.rviz"
    # If this fails, so does the writing, which says why.
    with suppress(OSError):
        copy.parent.mkdir(parents=True, exist_ok=True)
    write_whole(copy, content)
    return copy


def _view(sheet: Sheet) -> dict[str, Any]:
    x, y, z = map(_rounded, sheet.centre)
    distance = _rounded(sheet.distance)
    common = {"Name": "Opening view", "Target Frame": "<Fixed Frame>"}
    # In perspective, wide lines and squares far from the middle would look askew.
    if np.allclose(sheet.axes, np.eye(3)):
        scale = float(f"{_PIXELS / HEIGHT / sheet.unit:.3g}")
        flat = {"Scale": scale, "Angle": 0, "X": x, "Y": y}
        return {"Class": "rviz_default_plugins/TopDownOrtho", **common, **flat}
    return {
        "Class": "rviz_default_plugins/Orbit",
        **common,
        "Distance": distance,
        "Near Clip Distance": float(f"{distance / 100:.1g}"),
        "Yaw": _rounded(sheet.yaw),
        "Pitch": _rounded(sheet.pitch),
        "Focal Point": {"X": x, "Y": y, "Z": z},
    }


def _rounded(value: float) -> float:
    """Return five significant digits, and 0 for what is only a rounding error."""
    return float(f"{round(value, 9):.5g}")

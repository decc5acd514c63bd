"""Reads a URDF or xacro file with ROS's own libraries, whether or not ROS is installed."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers.expat import ExpatError

from cbmpc_ros.errors import InputError
from cbmpc_ros.libraries import pip_install

_PACKAGE = "package://"
_UNUSED = "collision", "texture", "calibration", "safety_controller"


def find_file(name: str | Path, folder: Path) -> Path:
    """Return the file of a path from a folder, or of a `package://` or `file://` address."""
    text = str(name).removeprefix("file://")
    if not text.startswith(_PACKAGE):
        return (folder / Path(text).expanduser()).absolute()
    package, _, rest = text.removeprefix(_PACKAGE).partition("/")
    return find_package(package, folder) / rest


def find_package(name: str, near: Path) -> Path:
    """Return a package's folder: one that holds `near` or lies beside it, or an installed one."""
    above = [near.absolute(), *near.absolute().parents]
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    installed = [Path(prefix, "share", name) for prefix in prefixes]
    for folder in [*above, *installed, *(own / name for own in above)]:
        manifest = folder / "package.xml"
        with suppress(OSError, ElementTree.ParseError):
            own = ElementTree.parse(manifest).findtext("name") if manifest.exists() else folder.name
            if (own or "").strip() == name and folder.is_dir():
                return folder
    raise InputError(
        f"The package '{name}' is not found. Source the workspace that has it, or put its folder "
        "beside the robot's own package."
    )


def read_robot(path: Path, arguments: Mapping[str, Any]) -> Any:
    """Return the links, joints and materials of a file, as urdf_parser_py's `Robot`."""
    try:
        from urdf_parser_py import urdf
        from urdf_parser_py.xml_reflection import core
    except ImportError:
        raise InputError(_missing()) from None
    root = expanded(path, arguments)
    if root.tag != "robot":
        raise InputError(f"{path} is no URDF: it begins with <{root.tag}>, in place of <robot>.")
    # These are not used, so a fault in one must not stop the rest.
    for parent in list(root.iter()):
        parent[:] = [own for own in parent if own.tag not in _UNUSED]
    robot = urdf.Robot(root.get("name", path.stem))
    kinds = {"link": urdf.Link, "joint": urdf.Joint, "material": urdf.Material}
    # The parser would print a line for each maker's own tag, and fails on some transmissions.
    with _replaced(core, "on_error", lambda _: None):
        for element in filter(lambda own: own.tag in kinds, root):
            place = f"{path}: the {element.tag} '{element.get('name')}'"
            try:
                parsed = kinds[element.tag].from_xml_string(ElementTree.tostring(element))
            except Exception as error:
                reason = str(error).strip().splitlines()[-1]
                raise InputError(f"{place} is not valid URDF: {reason}. Mend it.") from None
            if parsed.name in getattr(robot, f"{element.tag}_map", {}):
                raise InputError(f"{place} is there twice. Rename one.")
            robot.add_aggregate(element.tag, parsed)
    if not robot.links:
        raise InputError(
            f"{path} has no <link>. If it only defines macros, give the file that uses them."
        )
    return robot


def expanded(path: Path, arguments: Mapping[str, Any]) -> ElementTree.Element:
    """Return the file's XML, with any macros expanded."""
    try:
        root = ElementTree.parse(path).getroot()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path} is no valid XML: {error}. Mend it there.") from None
    # A plain file may name the namespace, and have addresses such as $(find ...) for Gazebo alone.
    if not (arguments or any("xacro" in own.tag for own in root.iter())):
        return root
    try:
        import xacro
        from xacro import substitution_args
    except ImportError:
        raise InputError(_missing()) from None
    texts = {
        name: str(value).lower() if isinstance(value, bool) else str(value)
        for name, value in arguments.items()
    }

    def find(package: str) -> str:
        return str(find_package(package, path.parent))

    # xacro itself finds only the packages of a sourced ROS.
    with _replaced(substitution_args, "_eval_find", find):
        try:
            return ElementTree.fromstring(xacro.process_file(str(path), mappings=texts).toxml())
        except (xacro.XacroException, ExpatError, ElementTree.ParseError) as error:
            reason = " ".join(str(error).replace(f"{InputError}: ", "").split())
            raise InputError(
                f"xacro fails on {path}: {reason.rstrip('.')}. Mend that, or give the file's "
                "`arguments`."
            ) from None


@contextmanager
def _replaced(module: Any, name: str, value: Any) -> Iterator[None]:
    own = getattr(module, name)
    setattr(module, name, value)
    try:
        yield
    finally:
        setattr(module, name, own)


def _missing() -> str:
    return f"A URDF takes two more libraries. Run `{pip_install('urdfdom-py', 'xacro')}`."

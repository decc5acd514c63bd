"""The topics of a task from a URDF, which follow from its joints' names."""

from cbmpc_ros.config.document import Document
from cbmpc_ros.config.robot import Actuator, Robot, Sensor
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.statement import JointNames

# What ros2_control's forward command controllers take.
_COMMANDS = "std_msgs/Float64MultiArray"


def with_joint_topics(model: Model, robot: Robot, document: Document) -> Robot:
    """Return a robot's section with an entry for each state and input that it leaves out."""
    joints = model.joints
    if joints is None:
        for key in "joint_states", "commands", "safe":
            if getattr(robot, key) != Robot.model_fields[key].default:
                raise InputError(
                    f"{document.place(('robot', key))}: 'robot.{key}' is for a task from a URDF. "
                    "Give each state and input its own entry."
                )
        return robot
    kind = "sensor_msgs/JointState"
    states = {
        name: Sensor(topic=robot.joint_states, type=kind, joint=joint, field=field)
        for name, (joint, field) in joints.states.items()
        if not model.sensors
    }
    topic = robot.commands or f"forward_{joints.command}_controller/commands"
    inputs = {}
    for index, name in enumerate(model.input_names):
        if name not in robot.inputs:
            safe = _safe(model, joints, robot, document)[index]
            inputs[name] = Actuator(topic=topic, type=_COMMANDS, field=f"data.{index}", safe=safe)
    return robot.model_copy(
        update={"states": states | robot.states, "inputs": inputs | robot.inputs}
    )


def _safe(model: Model, joints: JointNames, robot: Robot, document: Document) -> list[float | str]:
    """Return what each joint is sent when the state is unknown."""
    safe = robot.safe
    place = document.place(("robot", "safe"))
    if isinstance(safe, list):
        if len(safe) != model.nu:
            raise InputError(f"{place}: 'robot.safe' has {len(safe)} numbers. Give {model.nu}.")
        return list(safe)
    if safe is None and joints.command == "effort" and not joints.compensated:
        raise InputError(
            f"{place}: say which efforts are sent when the state is unknown, and last of all. With "
            "`safe: 0` under `robot`, the arm falls unless its own brakes hold it."
        )
    usual = "last" if joints.command == "position" else 0.0
    return [usual if safe is None else safe] * model.nu

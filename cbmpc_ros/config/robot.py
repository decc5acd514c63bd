"""The config keys that tie a task to a robot's topics."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from cbmpc_ros.config.section import Section, shaped

Name = Annotated[
    str,
    AfterValidator(
        shaped(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", "a ROS name, such as /arm/joint_states")
    ),
]
Type = Annotated[
    str,
    AfterValidator(shaped(r"[a-z]\w*/(msg/)?[A-Z]\w*", "a message type, such as std_msgs/Float64")),
]
Path = Annotated[
    str,
    AfterValidator(
        shaped(r"[A-Za-z]\w*(\.\w+|\[\d+\])*", "a field's path, such as twist.linear.x or data.0")
    ),
]


class Port(Section):
    """A number in a topic's messages. A bare name stands for `topic`.

    Attributes:
        topic: The topic's name.
        type: Its message type, such as `geometry_msgs/Twist`. By default it is the robot's own.
        field: The number's path in a message, such as `twist.linear.x` or `data.2`.
        joint: Picks a list's entry by the message's `name` or `joint_names`.
        scale: The task's value is scale·field + offset, for inputs too.
        offset: In the task's unit.
    """

    topic: Name
    type: Type | None = None
    field: Path = "data"
    joint: str | None = None
    scale: float = 1.0
    offset: float = 0.0

    @model_validator(mode="before")
    @classmethod
    def _bare_topic(cls, given: Any) -> Any:
        return {"topic": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _can_be_undone(self) -> "Port":
        if not self.scale:
            raise ValueError("its `scale` is 0; remove it, or give the factor to the task's unit")
        if self.joint is not None and self.field == "data":
            raise ValueError("it has a `joint` but no `field`; add one, such as `field: position`")
        return self


class Sensor(Port):
    """A port that is read.

    Attributes:
        timeout: The seconds until its reading is stale, in place of `robot.timeout`.
        shared: Whether several nodes may publish its topic.
    """

    timeout: float | None = Field(default=None, gt=0)
    shared: bool = False


class Actuator(Port):
    """A port that is commanded.

    Attributes:
        safe: What is sent when the state is unknown, and last of all: a number in the task's unit,
            or `last`.
    """

    safe: Any = None

    @field_validator("safe")
    @classmethod
    def _number_or_hold(cls, value: Any) -> Any:
        try:
            return value if value in (None, "last") else float(value)
        except (TypeError, ValueError):
            raise ValueError("give a number, or `last`") from None


def _dotted(fields: Any, prefix: str = "") -> Any:
    """Take nested fields, as `ros2 topic pub` has them, for paths."""
    if not isinstance(fields, dict):
        return fields
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, list) and any(isinstance(entry, dict) for entry in value):
            value = dict(enumerate(value))
        path = f"{prefix}{name}"
        flat |= _dotted(value, f"{path}.") if isinstance(value, dict) else {path: value}
    return flat


# pydantic 2.6 would fill a second argument with its own information, though it has a default.
Fields = Annotated[dict[Path, Any], BeforeValidator(lambda fields: _dotted(fields))]


class Robot(Section):
    """The keys under `robot`: a robot's topics and safeguards. Each field describes itself."""

    states: dict[str, Sensor] = Field({}, description="By state: its `topic` and `field`")
    measurements: dict[str, Sensor] = Field(
        {}, description="The same by measurement, for a task that has them"
    )
    signals: dict[str, Sensor] = Field({}, description="The same by signal")
    proposal: dict[str, Sensor] = Field(
        {}, description="The same by input: another controller's commands, which are filtered"
    )
    reward: Sensor | None = Field(None, description="Where the stage reward is measured")
    terminal_reward: Sensor | None = Field(None, description="Where the terminal reward is")
    inputs: dict[str, Actuator] = Field(
        {}, description="By input: its `topic`, `type`, `field` and `safe` value"
    )
    joint_states: Name = Field(
        "joint_states", description="For a task from a URDF: the topic that has its states"
    )
    commands: Name | None = Field(
        None,
        description="Its controller's topic; by default `forward_COMMAND_controller/commands`",
    )
    safe: float | list[float] | Literal["last"] | None = Field(
        None, description="The `safe` of its inputs: one number, or one for each joint"
    )
    constants: dict[Name, Fields] = Field(
        {}, description="By command topic: further fields, and their fixed values"
    )
    enable: Literal["switch", "always"] = Field(
        "switch", description="`always` is for a simulator: it moves with nobody's consent"
    )
    switch: Sensor | None = Field(
        None, description="A field that is the enable switch, in place of the service"
    )
    dry_run: bool = Field(False, description="Compute everything, and command nothing")
    reset: Literal["operator", "service", "start", "none"] = Field(
        "operator", description="What comes before each episode"
    )
    reset_service: Name | None = Field(None, description="`reset: service` calls this")
    reset_request: Fields = Field({}, description="The fields of that call")
    reset_timeout: float = Field(60.0, gt=0, description="Seconds that the service may take")
    start_tolerance: dict[str, Annotated[float, Field(gt=0)]] = Field(
        {}, description="By state or measurement: how near the start it must be to begin"
    )
    timeout: float | None = Field(
        None, gt=0, description="Seconds until a reading is stale; by default 3 steps, or 0.25"
    )
    repeat: float = Field(
        0.2, ge=0, description="Seconds after which a command is sent again; 0 is never"
    )
    brake: float = Field(
        1.0, ge=0, le=5, description="Seconds of the task's safe input after a stop"
    )
    hold: bool = Field(True, description="Go on sending the safe input between episodes")

    @property
    def readings(self) -> dict[str, Sensor]:
        """The sensors of the task's states or, if it has them, of its measurements."""
        return self.states or self.measurements

    def stale_after(self, dt: float) -> float:
        """Return the seconds after which a reading is stale, unless its sensor has its own timeout.

        Args:
            dt: The task's step, in seconds.
        """
        return self.timeout or max(3 * dt, _LEAST_TIMEOUT)


# A loaded computer without real-time priority holds a process up for a tenth of a second.
_LEAST_TIMEOUT = 0.25

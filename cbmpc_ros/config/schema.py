"""The one schema behind YAML validation, ROS parameters and the configuration reference."""

from collections.abc import Iterator
from typing import Any, Literal, get_args

from pydantic import BaseModel, Field, field_validator, model_validator
from pydantic.fields import FieldInfo

from cbmpc_ros import limits
from cbmpc_ros.config.robot import Robot
from cbmpc_ros.config.section import Section
from cbmpc_ros.config.vehicle import Vehicle

MethodName = Literal["thompson", "nominal", "guarded", "adaptive", "oracle"]
# Not `map`: a task's origin is its own, and a vehicle's software may define that frame.
TASK_FRAME = "cbmpc_task"
_FRAME = r"^\w[\w/-]*$"
VEHICLES = "vehicle", "rotorpy"


class Gaussian(Section):
    """A parameter's prior, in its own unit. What is left out stays as the task states it.

    Attributes:
        mean: An array of the parameter's shape, or one number for all entries.
        std: The standard deviations, in the same form. 0 makes an entry known.
        covariance: In place of `std`, a matrix over the entries, row by row.
        drift: The standard deviation of its change in one second, in the form of `std`.
        per_episode: Whether each episode draws it anew.
    """

    mean: Any = None
    std: Any = None
    covariance: Any = None
    drift: Any = None
    per_episode: bool | None = None


class SignalSource(Section):
    """Where a signal's values come from. A number or a list stands for `values`.

    Attributes:
        values: A number or a list, in the signal's own unit. A vector's list has a row a step.
        file: In place of `values`, the path of a CSV file with a row of names.
        column: The name of its column, which is by default the signal's. A vector has several.
        period: The seconds between two values. By default there is one a step.
        interpolate: Whether to join values that are a `period` apart by lines, or else hold each.
        advance: The steps by which each episode begins further on.
        topic: A ROS topic whose messages replace the values as they arrive.
        repeat: Whether the values begin again after their last, in a task without an end.
    """

    values: float | list[float] | list[list[float]] | list[list[list[float]]] | None = None
    file: str | None = None
    column: str | list[str] | None = None
    period: float | None = Field(None, gt=0)
    interpolate: bool = False
    advance: int = Field(0, ge=0)
    topic: str | None = Field(None, pattern=r"^/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*$")
    repeat: bool = False

    @model_validator(mode="before")
    @classmethod
    def _bare_values(cls, given: Any) -> Any:
        given = given.tolist() if hasattr(given, "tolist") else given
        return given if isinstance(given, dict | SignalSource) else {"values": given}

    @model_validator(mode="after")
    def _one_origin(self) -> "SignalSource":
        if self.file is not None and self.values is not None:
            raise ValueError("it has both `values` and a `file`; keep one")
        if self.column is not None and self.file is None:
            raise ValueError("it has a `column` but no `file`")
        return self


class Caution(Section):
    """The keys under `caution`: how state constraints are tightened, and what slack costs.

    Each δ and margin is a part of a constraint's scale, as is the slack ρ. So `c1` and `c2`, in the
    penalty c₁·Σρ + c₂·ρᵀρ, are in the reward's unit. Each field describes itself.
    """

    delta: float = Field(0.02, gt=0, lt=1, description="δ₀, the tightening at the present step")
    delta_growth: float = Field(0.01, ge=0, lt=1, description="What each step ahead adds to δ")
    delta_max: float = Field(0.08, gt=0, lt=1, description="The largest δ")
    c1: float = Field(100.0, gt=0, le=1e12, description="Linear weight of the slack penalty")
    c2: float = Field(0.0, ge=0, le=1e12, description="Quadratic weight of the slack penalty")
    c_delta: float = Field(1.0, gt=0, description="c_δ of the bound on unsafe episodes")
    reward_bound: float | None = Field(
        None, gt=0, description="c_R of that bound; by default estimated from the prior"
    )
    two_stage: bool = Field(False, description="Find the least slack first, then the best reward")
    early_delta: float = Field(0.0, ge=0, lt=1, description="Extra tightening in the first episode")
    early_episodes: int = Field(5, ge=1, description="Episodes over which that extra fades to 0")
    risk: float = Field(
        0.01,
        ge=1e-9,
        lt=0.5,
        description="`guarded`, `adaptive`: accepted chance of a violation an episode",
    )
    risk_seconds: float | None = Field(
        None,
        gt=0,
        le=1e9,
        description="Without an end: the time that `risk` is stated for; by default a `stretch`",
    )
    max_margin: float = Field(
        1.0, gt=0, le=1, description="`guarded`, `adaptive`: the largest tightening"
    )
    reserve: float = Field(
        0.0,
        ge=0,
        le=0.5,
        description="`guarded`, `adaptive`: part of each input's room kept for a sudden change",
    )
    safe_end: bool = Field(
        True, description="`guarded`, `adaptive`: keep the limits past a short `horizon` too"
    )

    @model_validator(mode="after")
    def _delta_never_falls(self) -> "Caution":
        if self.delta_max < self.delta:
            raise ValueError(f"delta_max ({self.delta_max}) must be at least delta ({self.delta})")
        return self


class Learning(Section):
    """The keys under `learning`: how data change the posterior. Each field describes itself."""

    forgetting: float = Field(
        1.0, gt=0, le=1, description="Weight that old data keeps at each episode; 1 keeps all"
    )
    learn_noise: bool = Field(False, description="Learn the noise levels (normal-inverse-gamma)")
    probe: bool = Field(
        True, description="`adaptive`: vary the inputs from step to step to learn a stage reward"
    )
    explore: bool = Field(
        True, description="False plans on the belief's mean, until a service call"
    )
    frozen: bool = Field(False, description="True learns nothing, until a service call")
    checks: Literal["full", "rough", "off"] | None = Field(
        None,
        description="How strictly data are judged; by default `full`, and `rough` on a vehicle",
    )
    noise_weight: float = Field(
        10.0, gt=2, description="How many measurements the stated noise levels are worth"
    )

    @field_validator("checks", mode="before")
    @classmethod
    def _off(cls, value: Any) -> Any:
        """YAML reads a bare `off` as false."""
        return "off" if value is False else value


class AcadosOptions(Section):
    """The keys under `acados`: how that back end solves. Each field describes itself."""

    hessian: Literal["auto", "exact", "gauss_newton"] = Field(
        "auto",
        description="`auto` is `exact`, but large dynamics under a cost like a sum of squares get "
        "`gauss_newton` while that converges",
    )
    qp_solver: Literal["auto", "hpipm"] = Field(
        "auto",
        description="`auto` tries an active-set method first, on tested versions of acados; "
        "`hpipm` keeps to acados' public interface",
    )


class Ros(Section):
    """The keys under `ros`: how the graph runs and is shown. Each field describes itself."""

    namespace: str = Field(
        "", pattern=r"^/?([A-Za-z]\w*(/[A-Za-z]\w*)*)?$", description="Namespace of the nodes"
    )
    network: bool = Field(False, description="Let DDS discover nodes on other machines")
    use_sim_time: bool = Field(False, description="Follow /clock, as ROS's own parameter does")
    autostart: bool = Field(True, description="Begin without a call to the `start` service")
    visualiser: bool = Field(True, description="Start the visualiser node")
    node_timeout: float = Field(
        30.0, gt=0, description="Seconds that a node may be absent before the run fails"
    )
    stall_timeout: float = Field(
        600.0, gt=0, description="Seconds without progress before the run fails"
    )
    deadline: float = Field(
        1.0, gt=0, le=1, description="Real time: the part of a step within which a command is due"
    )
    max_misses: int = Field(
        5, ge=1, description="Real time: missed commands in a row that abort the episode"
    )
    priority: int = Field(
        0,
        ge=0,
        le=99,
        description="Real time: SCHED_RR priority of controller and plant; 0 is none",
    )
    frame: str = Field(TASK_FRAME, pattern=_FRAME, description="The task's frame in TF and RViz")
    parent_frame: str | None = Field(
        None, pattern=_FRAME, description="Its parent in TF; by default a vehicle's odometry frame"
    )
    units: dict[str, str] = Field(
        {}, description="By state, input or signal: its unit in the default scene"
    )
    charts: list[str] = Field(
        [], max_length=11, description="The states, inputs and signals of the default scene"
    )


class Config(Section):
    """A run's checked, unchangeable settings, as `setup.config`. `load` makes one.

    Attributes:
        version: That of the file's format.
        task: A task's name, or `file.py` or `file.py:function`.
        settings: The arguments of the task's function.
        prior: By parameter, a `mean`, and a `std` or a `covariance`, in place of the task's.
        prior_file: The path of a prior from `cbmpc fit`.
        start_from: The folder of a run whose posterior is this run's prior.
        truth: By parameter, a simulation's true values in its shape and unit, in place of a draw.
        signals: By signal, where its values come from, in place of the task's.
        method: How each episode's parameters are chosen.
        episodes: The number of episodes to reach in all, those of a resumed run included.
        seed: That of every random draw.
        plant: What is controlled.
        realtime: Whether to simulate by the wall clock, and not in lockstep.
        out: The run's folder.
        resume: Whether to go on with the run in `out`.
        solver: The back end. `auto` takes `sparse` for a linear, concave task and else `acados`.
        horizon: The steps to plan ahead, or None to plan to the episode's end.
        stretch: The seconds after which a task without an end is sampled anew and stored.
        max_megabytes: The size to which such a run's file is kept, by dropping its oldest steps.
        max_solver_failures: The failed solves in a row that abort an episode.
        max_aborted_episodes: The aborted episodes in a row that end the run.
        caution: The margins, the slack's penalty and the accepted risk.
        acados: That back end's Hessian and QP solver.
        learning: Forgetting, probing and the learning of noise levels.
        ros: The graph's names, frames and time limits.
        robot: The topics of `plant: robot`.
        vehicle: The link and the flight limits of `plant: vehicle` and `plant: rotorpy`.
    """

    version: Literal[1] = Field(1, description="Version of this file format")
    task: str = Field(description="A task's name, or `file.py` or `file.py:function`")
    settings: dict[str, Any] = Field({}, description="The arguments of the task's function")
    prior: dict[str, Gaussian] = Field(
        {}, description="By parameter: `mean`, `std` or `covariance`, `drift`, `per_episode`"
    )
    prior_file: str | None = Field(None, description="A prior from `cbmpc fit`")
    start_from: str | None = Field(None, description="A run whose posterior is this run's prior")
    truth: dict[str, Any] = Field(
        {}, description="Simulation: true values by parameter, in place of a draw from the prior"
    )
    signals: dict[str, SignalSource] = Field(
        {},
        description="By signal: its values, or a CSV `file` or a `topic`, in place of the task's",
    )
    method: MethodName = Field("thompson", description="How each episode's parameters are chosen")
    episodes: int = Field(
        30,
        ge=1,
        le=limits.EPISODES,
        description="Episodes to reach in all; without an end, by default until it is stopped",
    )
    seed: int = Field(0, ge=0, lt=2**63, description="Seed of every random draw")
    plant: Literal["simulation", "vehicle", "rotorpy", "robot"] = Field(
        "simulation", description="What is controlled: `simulation`, `robot`, `vehicle`, `rotorpy`"
    )
    realtime: bool = Field(False, description="Simulate by the wall clock, not in lockstep")
    out: str | None = Field(None, description="The run's folder; by default a new one")
    resume: bool = Field(False, description="Go on with the run in `out`")
    solver: Literal["auto", "acados", "sparse"] = Field(
        "auto", description="`auto` takes `sparse` for a linear, concave task and else `acados`"
    )
    horizon: int | None = Field(
        None, ge=1, le=limits.HORIZON, description="Steps to plan ahead; by default to the end"
    )
    stretch: float | None = Field(
        None,
        gt=0,
        description="Without an end: seconds to an episode; 60 by default, in 100 to 1,000 steps",
    )
    max_megabytes: float | None = Field(
        None, ge=1, description="Without an end: the file's size, past which the oldest steps go"
    )
    max_solver_failures: int = Field(
        5, ge=1, description="Failed solves in a row that abort the episode"
    )
    max_aborted_episodes: int = Field(
        3, ge=1, description="Aborted episodes in a row that end the run"
    )
    caution: Caution = Caution.model_validate({})
    acados: AcadosOptions = AcadosOptions.model_validate({})
    learning: Learning = Learning.model_validate({})
    ros: Ros = Ros.model_validate({})
    robot: Robot = Robot.model_validate({})
    vehicle: Vehicle = Vehicle.model_validate({})

    @property
    def on_vehicle(self) -> bool:
        """Whether the plant is a vehicle, which no model is expected to fit closely."""
        return self.plant in VEHICLES

    @property
    def checks(self) -> str:
        """The value of `learning.checks`, with its default decided."""
        return self.learning.checks or ("rough" if self.on_vehicle else "full")

    @property
    def lockstep(self) -> bool:
        """Whether the plant waits for each command, so that an episode can be redone exactly."""
        return self.plant == "simulation" and not self.realtime


PATH_KEYS = ("prior_file", "start_from", "out")


def keys(schema: type[BaseModel] = Config, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Yield every key of a schema by its dotted name."""
    for name, field in schema.model_fields.items():
        kind = field.annotation
        # To Python 3.10, `dict[str, Any]` is a type as well, but not one that `issubclass` takes.
        if isinstance(kind, type) and not get_args(kind) and issubclass(kind, Section):
            yield from keys(kind, f"{prefix}{name}.")
        else:
            yield prefix + name, field

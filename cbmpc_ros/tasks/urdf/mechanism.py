"""A task whose dynamics and limits are those of a URDF."""

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.expressions import column, stack
from cbmpc_ros.model.statement import JointNames, ordered
from cbmpc_ros.model.task import Task
from cbmpc_ros.tasks.urdf.description import Pose, describe
from cbmpc_ros.tasks.urdf.drives import DRIVES
from cbmpc_ros.tasks.urdf.joints import choose_joints
from cbmpc_ros.tasks.urdf.loads import Loads
from cbmpc_ros.tasks.urdf.quantities import declare
from cbmpc_ros.tasks.urdf.rigid_bodies import Tree
from cbmpc_ros.tasks.urdf.scene import MechanismScene, Picture
from cbmpc_ros.tasks.urdf_files import find_file

# The usual noise of a step, in parts of a joint's limit. A position's follows from the speed's.
_NOISE = {"velocity": 0.005, "effort": 0.01}
# It is so many times that under a drive's own controller, of which the model is only a likeness.
_UNDER_A_DRIVE = 3.0
# The poses over which the joints' inertias are looked at.
_POSES = 32
# Each adds the whole robot to the step's expression, twice or four times.
_MOST_SUBSTEPS = 20
# A critically damped move is within 2% of its goal after so many of its time constants.
_SETTLING = 5.8
# An episode's first two commands are planned on the prior, and a margin cannot hold a light wrist
# against an unknown load that the arm jerks. So the first acceleration is about the distance over
# this, in s², and each later one twice the last, until the move has its own pace.
_GENTLE = 1.5


class Mechanism(Task):
    """A fixed-base robot from its URDF, with the file's limits. It needs only a cost.

    The states are `JOINT_position` and `JOINT_velocity`, and the inputs `JOINT_command`. A robot
    that takes positions or velocities has the states `JOINT_effort` too. All is in SI units.
    docs/urdf.md has the model, and the quantities that `unknown` and `known` can name.

    Args:
        urdf: The path of a URDF or a xacro file, or its `package://` address.
        dt: As for `Task`.
        steps: As for `Task`.
        command: What the robot's controller takes: "effort", "velocity" or "position".
        tool: The link that carries any payload, and whose path is drawn.
        joints: Those that move, in the order of the controller's commands. By default they are
            those that lead to the tool or, without one, all. The others are locked.
        start: The joints' positions at rest, in order or by name. A name may be a locked joint's.
            By default each is 0, or the middle of its range if that does not hold 0.
        unknown: The quantities to learn, such as ["payload", "friction"]. A dict gives each a
            prior, with the keywords of `Task.parameter`.
        known: Values by quantity, in place of the file's or the usual ones.
        limits: By joint, or for "all", any of `lower`, `upper`, `velocity`, `effort` and
            `acceleration`. The last holds only for positions and velocities that are commanded.
        noise: The standard deviation that a step adds to each "position", "velocity" or "effort":
            one number, or one for each joint.
        carrying: The values of a signal of this name, which is 1 while the payload is held, and
            else 0. By default it is always held.
        compensated: Whether the drives themselves hold up the robot that the file describes.
        reads_effort: Whether a robot that takes positions or velocities reports its efforts.
        arguments: Those of a xacro file.
        substeps: The integrator's steps within one step.

    Attributes:
        joints: The names of the n joints that move.
        q: The symbols of their positions, shape (n, 1).
        v: Those of their velocities.
        acceleration: Their accelerations, as an expression of states, inputs and parameters.

    Raises:
        InputError: The file or an argument is wrong, or has what is not supported.
    """

    def __init__(
        self,
        urdf: str | Path,
        *,
        dt: float,
        steps: int | None,
        command: str = "effort",
        tool: str | None = None,
        joints: Sequence[str] | None = None,
        start: Any = None,
        unknown: Sequence[str] | Mapping[str, Any] = (),
        known: Mapping[str, Any] | None = None,
        limits: Mapping[str, Mapping[str, float]] | None = None,
        noise: Mapping[str, Any] | None = None,
        carrying: Any = None,
        compensated: bool = False,
        reads_effort: bool = True,
        arguments: Mapping[str, Any] | None = None,
        substeps: int = 1,
    ) -> None:
        _check_kinds(
            urdf, command, substeps, known=known, limits=limits, noise=noise, arguments=arguments
        )
        if not all(isinstance(own, bool | np.bool_) for own in (compensated, reads_effort)):
            raise InputError("Give True or False for `compensated` and `reads_effort`.")
        self._robot = robot = describe(find_file(urdf, Path.cwd()), arguments or {})
        self._joints = moving = choose_joints(robot, joints, tool, limits or {}, start)
        self.joints = moving.names
        self._tree = Tree(robot, moving.names, moving.locked)
        fields = ["position", "velocity", *["effort"] * (command != "effort" and reads_effort)]
        states = {f"{name}_{field}": (name, field) for field in fields for name in self.joints}
        inputs = [f"{name}_command" for name in self.joints]
        super().__init__(robot.name, states=list(states), inputs=inputs, dt=dt, steps=steps)
        self._statement.joints = JointNames(states, command, compensated)
        count = len(self.joints)
        self.q = self.x[:count]
        self.v = self.x[count : 2 * count]

        quantities = declare(
            self, self._tree, moving, command, () if unknown is None else unknown, known or {}
        )
        self._check_tool(tool, quantities["payload"])
        if carrying is not None:
            quantities["payload"] = quantities["payload"] * self.signal("carrying", carrying)
            if np.ptp(np.r_[0, 1, np.ravel(carrying)]) > 1:
                raise InputError("`carrying` is beyond 0 to 1. Give the mass as the 'payload'.")
        self._loads = Loads(self._tree, moving, quantities, tool, compensated, (self.q, self.v))
        # Before its first command a drive holds what it has, wherever that is.
        held = self.q if command == "position" else self.v
        change = ca.if_else(self.t == 0, self.u - held, self.change())
        self._drive = DRIVES[command](self._loads, self.u, change, self.dt)
        self.acceleration = self._drive.acceleration
        self._set_motion(command, self._noise(noise or {}, fields, command), substeps)
        self._set_limits(command)
        self._set_rest(command)
        shown = {name: (self._pose(name), link.visuals) for name, link in robot.links.items()}
        end = self.position(tool or list(robot.links)[-1])
        self._picture = Picture(list(shown.values()), end, self._reach())
        self.set_scene(partial(MechanismScene, picture=self._picture))

    def position(self, link: str, point: Any = (0.0, 0.0, 0.0)) -> ca.SX:
        """Return where a link is in the root link's frame, in metres, shape (3, 1).

        Args:
            link: Its name in the file.
            point: A point of it, in its own frame. By default its origin.
        """
        rotation, position = self._pose(link)
        return position + rotation @ column(point, 3, "point")

    def rotation(self, link: str) -> ca.SX:
        """Return a link's x, y and z axes in the root link's frame, as a matrix's columns.

        Args:
            link: Its name in the file.
        """
        return self._pose(link).rotation

    def keep_out(self, link: str, centre: Any, radius: float) -> None:
        """Keep a link's origin out of a ball.

        Args:
            link: Its name in the file.
            centre: In the root link's frame: three numbers, or an expression such as a signal.
            radius: In metres. Add the link's own size to the obstacle's.
        """
        radius = float(as_array(radius, (), "The radius"))
        if radius <= 0:
            raise InputError(f"The radius is {radius:g}. Give metres, above 0.")
        centre = column(centre, 3, "centre")
        # Near the surface this is the depth, and unlike that it has a slope at the centre.
        depth = (radius**2 - ca.sumsqr(self.position(link) - centre)) / (2 * radius)
        balls = self._picture.balls
        balls.append((centre, radius))
        self.constrain(depth, scale=radius, name=f"{link} out of ball {len(balls)}")

    def keep_in(self, link: str, lower: Any = None, upper: Any = None) -> None:
        """Keep a link's origin within a box, such as above a table.

        Args:
            link: Its name in the file.
            lower: The least x, y and z in the root link's frame, in metres. None leaves one open.
            upper: The greatest.
        """
        position = self.position(link)
        lowest = _corner(lower, -np.inf)
        highest = _corner(upper, np.inf)
        if (lowest >= highest).any():
            raise InputError(f"The box of '{link}' has `lower` at or above `upper`. Swap them.")
        scale = self._picture.reach / 4
        for sign, relation, corner in (-1, ">=", lowest), (1, "<=", highest):
            for axis in np.flatnonzero(np.isfinite(corner)).tolist():
                name = f"{link} {'xyz'[axis]} {relation} {corner[axis]:g}"
                self.constrain(sign * position[axis], sign * corner[axis], scale=scale, name=name)

    def move_to(
        self, goal: Any, *, link: str | None = None, seconds: float = 1.5, also: Any = 0.0
    ) -> None:
        """Set a cost under which the robot moves smoothly to a goal, and stays there.

        Args:
            goal: The joints' positions, in order or by name. With a `link`, that link's position.
                It may be an expression, such as a signal.
            link: The name of one.
            seconds: About how long a move takes, where no limit slows it.
            also: A further cost of the states, such as of a tool's tilt. A unit of it weighs as
                much as the square of one radian from the goal.
        """
        time = float(as_array(seconds, (), "`seconds`")) / _SETTLING
        if time <= 0:
            raise InputError(f"`seconds` is {seconds}. Give a time above 0.")
        # The lever that makes a radian of a metre.
        lever = self._picture.reach / 2
        units = np.where(self._joints.slides, lever, 1.0)
        v = self.v / units
        if link is None:
            goal = column(ordered(goal, self.joints, "goal"), len(self.joints), "goal")
            if goal.is_constant():
                self._joints.require_within(np.array(ca.evalf(goal)).T)
            error = (self.q - goal) / units
            self._picture.goal = ca.substitute(self._picture.tool, self.q, goal)
        else:
            self._picture.goal = goal = column(goal, 3, "goal")
            error = (self.position(link) - goal) / lever
        if goal.is_constant() and not ca.evalf(goal).is_regular():
            raise InputError("The goal is NaN or infinite. Give numbers.")
        far = ca.sumsqr(error) + column(also, 1, "further cost")
        a = self._drive.demand / units
        gentle = 1 + _GENTLE / time**2 * 0.5**self.t
        # A double integrator's optimum under this is critically damped, with that time constant.
        stage = far + 2 * time**2 * ca.sumsqr(v) + gentle * time**4 * ca.sumsqr(a)
        # What it has left to pay, by Riccati's equation.
        closing = ca.jtimes(far, self.q, self.v) if link is None else 0
        left = 2 * time * far + time**2 * closing + 2 * time**3 * ca.sumsqr(v)
        self.set_cost(stage=stage, terminal=left / self.dt)
        # Full effort on a light wrist costs a million times more than a move, and is no measure.
        self._statement.has_move_cost = True

    def _pose(self, link: str) -> Pose:
        self._robot.link(link)
        return self._tree.pose(link, self.q)

    def _reach(self) -> float:
        """Return a length that no link gets much further than from the root."""
        joints = self._joints
        travel = np.nan_to_num(joints.upper - joints.lower, posinf=0.0)[joints.slides].sum()
        chains = map(self._robot.chain, self._robot.links)
        longest = max(sum(np.linalg.norm(own.origin.position) for own in chain) for chain in chains)
        return float(longest + travel) or 1.0

    def _check_tool(self, tool: str | None, payload: ca.SX) -> None:
        if payload.is_zero():
            return
        if tool is None or not {joint.leader for joint in self._robot.chain(tool)} & {*self.joints}:
            raise InputError("A payload needs a `tool`: the name of a moving link that carries it.")

    def _expected(self, expression: ca.SX, spreads: float = 0.0) -> ca.SX:
        """Put each parameter at its prior's mean, plus so many standard deviations."""
        parameters = self._statement.parameters.values()
        values = [own.mean + spreads * np.sqrt(own.covariance.diagonal()) for own in parameters]
        symbols = stack([own.symbols for own in parameters])
        return ca.substitute(expression, symbols, stack(list(map(ca.SX, values))))

    def _at(self, expression: ca.SX, q: Array) -> Array:
        """Return an expression's expected value at some positions, while `carrying` is 0."""
        carrying = self._symbols.get("carrying", ca.SX.sym("c"))
        function = ca.Function("at", [self.q, carrying], [self._expected(expression)])
        return np.asarray(function(q, 0.0))

    def _least_inertias(self) -> Array:
        """Return the least that each joint has, with the others free to move."""
        joints = self._joints
        lower = np.maximum(joints.lower, joints.start - np.pi)
        upper = np.minimum(joints.upper, joints.start + np.pi)
        poses = np.random.default_rng(0).uniform(lower, upper, (_POSES, lower.size))
        matrices = np.array(np.hsplit(self._at(self._loads.mass, poses.T), _POSES))
        moments, directions = np.linalg.eigh(matrices[0])
        if moments[0] <= 1e-12 * moments[-1]:
            name = self.joints[int(np.abs(directions[:, 0]).argmax())]
            raise InputError(
                f"{self._robot.path}: nothing with inertia moves with the joint '{name}'. Give its "
                "link an <inertial>, or give the motors' own as the known 'armature'."
            )
        free = 1 / np.linalg.inv(matrices).diagonal(axis1=1, axis2=2)
        return np.asarray(free.min(axis=0))

    def _set_motion(self, command: str, noise: Array, substeps: int) -> None:
        quantities = self._loads.quantities
        damping = ca.evalf(self._expected(quantities["damping"], 2.0)).full()[:, 0]
        is_slow = (damping * self.dt / substeps < self._least_inertias() / 2).all()
        # Runge-Kutta is the more exact, where it can follow the losses.
        if command == "effort" and is_slow and quantities["friction"].is_zero():
            rate = ca.vertcat(self.v, self.acceleration)
            self.set_dynamics(
                rate, noise=noise, continuous=True, substeps=substeps, integrator="explicit"
            )
            return

        def after(dt: float) -> ca.SX:
            q, v, a = self._drive.step(dt, substeps)
            return ca.cse(ca.vertcat(q, v, self._loads.efforts(q, v, a))[: self.x.numel()])

        self.set_dynamics(after(self.dt), noise=noise)
        if command != "position":
            self._statement.expressions["half step"] = after(self.dt / 2)

    def _noise(self, given: Mapping[str, Any], fields: list[str], command: str) -> Array:
        factor = 1.0 if command == "effort" else _UNDER_A_DRIVE
        levels = {
            field: factor * share * getattr(self._joints, field) for field, share in _NOISE.items()
        }
        levels["position"] = self.dt * levels["velocity"]
        for field, value in given.items():
            if field not in fields:
                raise InputError(f"`noise` has no '{field}'. {nearest(str(field), fields)}")
            levels[field] = as_array(value, (len(self.joints),), f"The noise of the {field}")
        return np.concatenate([levels[field] for field in fields])

    def _set_limits(self, command: str) -> None:
        joints = self._joints
        # Margins are parts of this. Half of two whole turns would give away a third of a radian.
        scales = np.minimum((joints.upper - joints.lower) / 2, 1.0)
        for k, name in enumerate(self.joints):
            ends = [end if np.isfinite(end) else None for end in (joints.lower[k], joints.upper[k])]
            if ends != [None, None]:
                self.bound(f"{name}_position", *ends, scale=scales[k])
            elif command == "position":
                raise InputError(
                    f"The joint '{name}' turns without end, and a position command needs a range. "
                    f"Give `limits`, as {{'{name}': {{'lower': -6, 'upper': 6}}}}."
                )
            for field in "velocity", "effort":
                most = getattr(joints, field)[k]
                if f"{name}_{field}" in self.states:
                    self.bound(f"{name}_{field}", -most, most)
                if field == command:
                    self.bound(f"{name}_command", -most, most)
            if command == "position":
                self.bound(f"{name}_command", *ends)
        limited, most = self._drive.limited
        for sign in (1, -1) if limited.numel() else ():
            self.constrain(sign * limited, most)
        turning = np.isinf(joints.lower) & np.isinf(joints.upper) & ~joints.slides
        self.set_angles([self.states[k] for k in np.flatnonzero(turning)])

    def _set_rest(self, command: str) -> None:
        """State the start, and the commands that bring the robot to rest."""
        joints = self._joints
        efforts = self._at(self._loads.weight, joints.start)[:, 0]
        self.set_start(np.r_[joints.start, 0 * joints.start, efforts][: len(self.states)])
        self.set_safe_input(self._expected(self._drive.rest))
        if command == "position":
            self.set_initial_input(joints.start)


def _check_kinds(urdf: Any, command: Any, substeps: Any, **mappings: Any) -> None:
    if not isinstance(urdf, str | PathLike) or "<robot" in str(urdf):
        raise InputError("Give the path of the URDF. Write its text to a file first, if need be.")
    if command not in tuple(DRIVES):
        hint = "Did you mean 'effort'?" if command == "torque" else nearest(str(command), DRIVES)
        raise InputError(f"No command is called '{command}'. {hint}")
    if not isinstance(substeps, int) or not 1 <= substeps <= _MOST_SUBSTEPS:
        raise InputError(f"substeps is {substeps}. Give a whole number from 1 to {_MOST_SUBSTEPS}.")
    for name, value in mappings.items():
        if not isinstance(value, Mapping | None):
            raise InputError(f"`{name}` is a {type(value).__name__}. Give a dict, by name.")


def _corner(given: Any, far: float) -> Array:
    """Return a box's corner, with `far` for each side that is open."""
    sides = [None] * 3 if given is None else given
    if not (isinstance(sides, list | tuple | np.ndarray) and len(sides) == 3):
        raise InputError("Give a corner as x, y and z, with None for a side that is open.")
    return np.array([far if own is None else as_array(own, (), "A corner") for own in sides])

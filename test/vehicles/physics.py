"""rotorpy's step in the air, as one CasADi function. In NumPy it is most of a rig's time.

test_emulation holds it to rotorpy's own numbers.
"""

import casadi as ca
import numpy as np
from scipy.integrate import RK45

from cbmpc_ros.plants.vehicle.emulation.airframe import STEP

# rotorpy's state, in its own order.
SIZES = {"x": 3, "v": 3, "q": 4, "w": 3, "wind": 3, "rotor_speeds": 4}
ENDS = np.cumsum([0, *SIZES.values()]).tolist()
PARTS = dict(zip(SIZES, map(slice, ENDS, ENDS[1:]), strict=False))
# Below this height the ground may be touched within a step, which is left to rotorpy.
LOW = 0.2
# By the airframe's name.
_STEPS = {}


class FastPhysics:
    """Takes the place of the `Multirotor` of the airframe that has this name."""

    def __init__(self, multirotor, airframe):
        self._multirotor = multirotor
        if airframe not in _STEPS:
            _STEPS[airframe] = _step(multirotor, STEP)
        self._step = _STEPS[airframe]

    def step(self, state, control, seconds):
        if state["x"][2] < LOW or seconds != STEP:
            return self._multirotor.step(state, control, seconds)
        given = [*(state[name] for name in SIZES), control["cmd_q"], [control["cmd_thrust"]]]
        after = np.array(self._step(np.concatenate(given)).nonzeros())
        return {name: after[part] for name, part in PARTS.items()}


def _matrix(quaternion):
    unit = quaternion / ca.norm_2(quaternion)
    cross = ca.skew(unit[:3])
    return ca.DM.eye(3) + 2 * unit[3] * cross + 2 * cross @ cross


def _wanted_speeds(body, state, attitude, thrust):
    """The attitude loop and the mixer."""
    rates = state[PARTS["w"]]
    turn = _matrix(attitude).T @ _matrix(state[PARTS["q"]])
    error = ca.inv_skew((turn - turn.T) / 2)
    moment = body.inertia @ (-body.kp_att * error - body.kd_att * rates)
    moment += ca.cross(rates, body.inertia @ rates)
    squares = body.TM_to_f @ ca.vertcat(thrust, moment) / body.k_eta
    return _limited(body, ca.sign(squares) * ca.sqrt(ca.fabs(squares)))


def _limited(body, speeds):
    return ca.fmin(ca.fmax(speeds, body.rotor_speed_min), body.rotor_speed_max)


def _derivative(body, state, wanted):
    _, velocity, quaternion, rates, wind, speeds = ca.vertsplit(state, ENDS)
    rotation = _matrix(quaternion)
    airspeed = rotation.T @ (velocity - wind)
    force = -ca.norm_2(airspeed) * (body.drag_matrix @ airspeed)
    moment = ca.SX.zeros(3)
    up = ca.DM([0, 0, 1])
    for rotor, arm in enumerate(map(ca.DM, body.rotor_geometry)):
        speed = speeds[rotor]
        local = airspeed + ca.cross(rates, arm)
        lift = body.k_eta * speed**2 + body.k_h * ca.sumsqr(local[:2])
        push = lift * up - speed * (body.rotor_drag_matrix @ local)
        force += push
        moment += ca.cross(arm, push) + body.rotor_dir[rotor] * body.k_m * speed**2 * up
    vector = quaternion[:3]
    return ca.vertcat(
        velocity,
        (rotation @ force + body.weight) / body.mass,
        (quaternion[3] * rates + ca.cross(vector, rates)) / 2,
        -ca.dot(vector, rates) / 2,
        body.inv_inertia @ (moment - ca.cross(rates, body.inertia @ rates)),
        ca.DM.zeros(3),
        (wanted - speeds) / body.tau_m,
    )


def _step(body, seconds):
    """One Dormand-Prince step, from the state, the wanted attitude and the thrust."""
    state = ca.SX.sym("state", ENDS[-1])
    attitude = ca.SX.sym("attitude", 4)
    thrust = ca.SX.sym("thrust")
    wanted = _wanted_speeds(body, state, attitude, thrust)
    slopes = []

    def moved(weights):
        return state + seconds * sum(w * slope for w, slope in zip(weights, slopes, strict=False))

    for weights in RK45.A.tolist():
        slopes.append(_derivative(body, moved(weights), wanted))
    after = moved(RK45.B.tolist())
    after[PARTS["q"]] /= ca.norm_2(after[PARTS["q"]])
    after[PARTS["rotor_speeds"]] = _limited(body, after[PARTS["rotor_speeds"]])
    return ca.Function("step", [ca.vertcat(state, attitude, thrust)], [after])

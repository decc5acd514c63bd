"""An arm in MuJoCo moves parts of different mass, beside one that is told each mass.

python benchmarks/parts.py [--moves 12] [--seeds 3]

A third arm takes the mass for one fixed unknown, as a task without `per_episode` does.
"""

import argparse

import casadi as ca
import mujoco
import numpy as np

from cbmpc_ros import Agent, Task, load

DT = 0.02
STEPS = 61
# Of the upper arm and the forearm, each with its mass at its middle.
LENGTHS = 0.4, 0.35
MASSES = 3.0, 1.5
ARMATURE = 0.1
VISCOUS = np.array([2.6, 0.7])
DRY = np.array([0.9, 0.5])
PLACES = np.array([[-0.5, 1.0], [0.6, 0.4]])
ARM = f"""
<mujoco>
  <option timestep="0.001" integrator="implicitfast"/>
  <worldbody>
    <body>
      <joint axis="0 -1 0" armature="{ARMATURE}" damping="{VISCOUS[0]}" frictionloss="{DRY[0]}"/>
      <inertial pos="{LENGTHS[0] / 2} 0 0" mass="{MASSES[0]}" diaginertia="1e-9 1e-9 1e-9"/>
      <body pos="{LENGTHS[0]} 0 0">
        <joint axis="0 -1 0" armature="{ARMATURE}" damping="{VISCOUS[1]}" frictionloss="{DRY[1]}"/>
        <inertial pos="{LENGTHS[1] / 2} 0 0" mass="{MASSES[1]}" diaginertia="1e-9 1e-9 1e-9"/>
        <body pos="{LENGTHS[1]} 0 0">
          <inertial pos="0 0 0" mass="PART" diaginertia="1e-9 1e-9 1e-9"/>
        </body>
      </body>
    </body>
  </worldbody>
</mujoco>
"""


def arm(knows):
    """Return the task of an arm that `knows` the mass as "told", "per_episode" or "fixed"."""
    task = Task("arm", states=["q0", "q1", "v0", "v1"], inputs=["u0", "u1"], dt=DT, steps=STEPS)
    q = task.x[:2]
    v = task.x[2:]
    viscous = task.parameter("viscous", 2, mean=[2.0, 1.0], std=[0.7, 0.35], lower=0)
    dry = task.parameter("dry", 2, mean=[1.2, 0.4], std=[0.4, 0.15], lower=0)
    if knows == "told":
        part = task.signal("part", 1.5)
    else:
        part = task.parameter("part", mean=1.5, std=0.8, lower=0, per_episode=knows != "fixed")

    upper, fore = (
        length * ca.vertcat(ca.cos(angle), ca.sin(angle))
        for length, angle in zip(LENGTHS, (q[0], q[0] + q[1]), strict=True)
    )
    inertia = ARMATURE * ca.SX.eye(2)
    torque = task.u - viscous * v - dry * ca.tanh(v / 0.05)
    points = upper / 2, upper + fore / 2, upper + fore
    for mass, point in zip((*MASSES, part), points, strict=True):
        slopes = ca.jacobian(point, q)
        inertia += mass * slopes.T @ slopes
        torque -= mass * slopes.T @ (ca.jacobian(slopes @ v, q) @ v + ca.DM([0, 9.81]))
    rate = ca.vertcat(v, ca.solve(inertia, torque))
    task.set_dynamics(rate, noise=[3e-4, 3e-4, 2e-2, 2e-2], continuous=True)

    error = ca.sumsqr(q - task.signal("goal", PLACES[1], shape=2))
    effort = 1e-4 * ca.sumsqr(task.change())
    task.set_cost(stage=error + 0.01 * ca.sumsqr(v) + effort, terminal=10 * error)
    for joint, most in enumerate((60, 30)):
        task.bound(f"v{joint}", -3, 3)
        task.bound(f"u{joint}", -most, most)
    task.set_start([*PLACES.mean(axis=0), 0, 0], spread=[*np.ptp(PLACES, axis=0) / 2, 0, 0])
    return task


def move(agent, number, part, is_told):
    """Carry a part from one place to the other. Return the miss, and the greatest speed."""
    model = mujoco.MjModel.from_xml_string(ARM.replace("PART", str(part)))
    data = mujoco.MjData(model)
    data.qpos = PLACES[number % 2]
    goal = PLACES[1 - number % 2]
    signals = {"goal": goal, "part": part} if is_told else {"goal": goal}
    fastest = 0.0
    while not agent.done:
        data.qfrc_applied = agent.step(np.r_[data.qpos, data.qvel], signals=signals).input
        mujoco.mj_step(model, data, round(DT / model.opt.timestep))
        fastest = max(fastest, np.abs(data.qvel).max())
    agent.end_episode(np.r_[data.qpos, data.qvel])
    return np.linalg.norm(data.qpos - goal), fastest


def moves(knows, parts):
    """Return each move's miss and greatest speed, and the friction's mean and std after it."""
    config = {"method": "adaptive", "horizon": 20, "episodes": len(parts)}
    agent = Agent(load(arm(knows), config), log=None)
    rows = []
    for number, part in enumerate(parts):
        figures = move(agent, number, part, knows == "told")
        rows.append([*figures, *agent.posterior.mean[:4], *agent.posterior.std[:4]])
    return np.array(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moves", type=int, default=12)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    np.set_printoptions(precision=2, suppress=True, linewidth=150)
    print("True friction:", np.r_[VISCOUS, DRY])
    for seed in range(options.seeds):
        parts = np.random.default_rng(seed).uniform(0.2, 3.0, options.moves)
        found = {knows: moves(knows, parts) for knows in ("told", "per_episode", "fixed")}
        print(f"Seed {seed}, parts of {parts} kg")
        for knows, rows in found.items():
            ratios = rows[:, 0] / found["told"][:, 0]
            print(f"  {knows}: misses {1e3 * rows[:, 0]} mrad, at most {ratios.max():.2f} times")
            print(f"    unsafe {(rows[:, 1] > 3).sum()}, friction {rows[-1, 2:6]} ± {rows[-1, 6:]}")


if __name__ == "__main__":
    main()

"""The Klatt-Engell stirred tank, with the numbers of do-mpc's CSTR example.

A turns into the product B, which decays, and also into a by-product. Hold B at 0.6 mol/l.
Time is in hours, temperatures in °C and heat in kJ/h.
"""

import casadi as ca

from cbmpc_ros import Task

FEED = 5.1
FEED_TEMPERATURE = 130.0
HEAT_CAPACITY = 0.9342 * 3.01  # kJ/(l·K)
VOLUME = 10.01  # l
WALL = 4032.0 * 0.215  # kJ/(h·K)
JACKET = 5.0 * 2.0  # kJ/K


def build(goal: float = 0.6) -> Task:
    task = Task(
        "reactor",
        states=["A", "B", "core", "jacket"],
        inputs=["dilution", "heat"],
        dt=0.005,
        steps=51,
    )
    a, b, core, jacket = ca.vertsplit(task.x)

    # The unknowns as a chemist would name them. One stands in an exponent.
    activation = task.parameter("activation", mean=8560.0, std=214.0, positive=True)
    rate_factor = task.parameter("rate_factor", mean=1.287e12, std=6.4e10, positive=True)
    kelvin = core + 273.15
    made = rate_factor * ca.exp(-9758.3 / kelvin) * a
    decayed = 1.287e12 * ca.exp(-9758.3 / kelvin) * b
    wasted = 9.043e9 * ca.exp(-activation / kelvin) * a**2
    released = 11.0 * decayed + 41.85 * wasted - 4.2 * made
    exchange = WALL * (jacket - core)
    task.set_dynamics(
        {
            "A": task["dilution"] * (FEED - a) - made - wasted,
            "B": made - decayed - task["dilution"] * b,
            "core": task["dilution"] * (FEED_TEMPERATURE - core)
            + (released + exchange / VOLUME) / HEAT_CAPACITY,
            "jacket": (task["heat"] - exchange) / JACKET,
        },
        noise={"A": 0.001, "B": 0.001, "core": 0.02, "jacket": 0.02},
        continuous=True,
    )

    error = (b - task.signal("goal", goal)) ** 2
    task.set_cost(stage=error, terminal=error)
    for name in ("A", "B"):
        task.bound(name, 0.1, 2.0)
    for name in ("core", "jacket"):
        task.bound(name, 50.0, 140.0)
    task.bound("dilution", 5.0, 100.0)
    task.bound("heat", -8500.0, 0.0)
    task.set_start({"A": 0.8, "B": 0.5, "core": 134.14, "jacket": 130.0})
    task.set_safe_input({"dilution": 5.0, "heat": -8500.0})
    return task

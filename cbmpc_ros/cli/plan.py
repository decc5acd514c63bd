"""`cbmpc plan`."""

from argparse import Namespace
from typing import Any

import numpy as np
from pydantic import Field

from cbmpc_ros import limits
from cbmpc_ros.cli.common import Result, overrides
from cbmpc_ros.config.document import Document
from cbmpc_ros.config.section import Section
from cbmpc_ros.config.text import read_json
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import as_array
from cbmpc_ros.model.timeline import replaced_signals
from cbmpc_ros.mpc.controller import Controller


class Query(Section):
    """A parameter that is left out takes its prior mean, and a signal its stated values."""

    step: int = Field(0, ge=0)
    state: list[float]
    parameters: dict[str, Any] = Field({})
    signals: dict[str, Any] = Field({})


def main(options: Namespace) -> Result:
    setup = load(options.task, overrides(options))
    model = setup.model
    source = str(options.query)
    data = read_json(options.query)
    if not isinstance(data, dict):
        raise InputError(f"{source} must hold one object, with `step`, `state` and `parameters`.")
    query = Document(source, data).validate(Query)
    try:
        # The inputs under way may be left out, and are then those before an episode.
        memory = np.tile(model.delay.initial, model.delay.length).tolist()
        given = query.state + memory * (len(query.state) + len(memory) == model.nx)
        state = as_array(given, (model.nx,), "'state'")
        theta = model.pack(query.parameters, model.ranges.clip(setup.prior.mean))
        if query.step >= model.last_step:
            raise InputError(
                f"'step' is {query.step}. The last input is at step {model.steps - 2}."
            )
        timeline = replaced_signals(
            model.planning_timeline(), model.signals, query.signals, query.step
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None

    # The plan runs to the episode's end, with the plain δₖ of an episode past the early ones.
    horizon = setup.config.horizon if model.endless else min(model.steps - 1, limits.HORIZON)
    config = setup.config.model_copy(update={"horizon": horizon})
    controller = Controller(model, config)
    controller.plan_from(
        Sample.certain(theta),
        state,
        config.caution.early_episodes,
        step=query.step,
        timeline=timeline,
    )
    plan = controller.plan
    problem = controller.problem
    if plan is None or problem is None:
        raise CbmpcError(
            f"The solver found no plan for {source}. Check the state's size and units."
        )
    states = problem.rollout(model, plan.inputs)
    return Result(
        {
            "inputs": plan.inputs.tolist(),
            "states": states.tolist(),
            "objective": problem.objective(model, states, plan.inputs),
            "status": "solved" if plan.converged else "iteration limit",
            "max_slack": float(problem.slack(model, states).max(initial=0.0)),
        }
    )

"""The package's solvers against others, on the same problems, turn by turn in one run."""

import json
import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
from plain_loop import PlainBackend, hushed

from cbmpc_ros import Controller, Learner, load
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.episodes.scoring import score
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.mpc.acados.backend import AcadosBackend
from cbmpc_ros.mpc.acados.formulation import Formulation
from cbmpc_ros.mpc.margins.tightening import schedule
from cbmpc_ros.mpc.problem import Plan, Problem
from cbmpc_ros.mpc.sparse.backend import SparseBackend


@dataclass
class Timed:
    """An episode's controller work. `steps` include the preparation and `answers` do not."""

    first: float
    steps: list[float]
    answers: list[float]
    problems: list[Problem]
    plans: list[Plan]
    value: float
    trace: object
    learning: float = 0.0

    @property
    def total(self) -> float:
        return self.first + sum(self.steps)


def play(setup: Setup, controller: Controller, index: int, sample: Sample) -> Timed:
    plant = SimulatedPlant(setup)
    plant.reset(index)
    steps, answers, problems, plans = [], [], [], []
    began = time.perf_counter()
    controller.begin(sample, plant.recorder.state, index, hint=controller.hint)
    first = time.perf_counter() - began
    for step in range(setup.model.steps - 1):
        began = time.perf_counter()
        controller.prepare()
        prepared = time.perf_counter()
        command = controller.command(step, plant.reading, reward=plant.reward)
        ended = time.perf_counter()
        steps.append(ended - began)
        answers.append(ended - prepared)
        problems.append(controller.problem)
        plans.append(controller.plan)
        plant.apply(command)
    episode = score(setup.model, setup.config.caution, index, plant.finish("complete"), sample)
    return Timed(first, steps, answers, problems, plans, episode.value, episode.trace)


def learning(
    setup: Setup, controller: Controller, episodes: int
) -> Iterator[tuple[int, Sample, Timed]]:
    learner = Learner(setup)
    for index in range(episodes):
        sample = learner.sample()
        timed = play(setup, controller, index, sample)
        began = time.perf_counter()
        learner.learn(timed.trace)
        timed.learning = time.perf_counter() - began
        yield index, sample, timed


class Rivals:
    """The other environment's process."""

    def __init__(self, python: str, setup: Setup, names: list[str]) -> None:
        model, caution, form = setup.model, setup.config.caution, Formulation(setup.model)
        self.model = model
        read, write = os.pipe()
        self.process = subprocess.Popen(
            [python, str(Path(__file__).with_name("rivals.py")), f"/dev/fd/{write}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=[write],
            text=True,
            env={k: v for k, v in os.environ.items() if k != "LD_LIBRARY_PATH"},
        )
        os.close(write)
        self.answers = os.fdopen(read)
        slots = np.zeros(model.ng, dtype=int)
        slots[form.lower.rows], slots[form.upper.rows] = form.lower.slots, form.upper.slots
        outputs = [model.dynamics, model.stage_value, model.terminal_value, model.g]
        function = ca.Function("stage", [model.t, model.x, model.u, model.theta], outputs)
        self.version = self.ask(
            function=function.serialize(),
            solvers=names,
            slack_of_row=slots.tolist(),
            horizon=model.steps - 1,
            lower=model.input_lower.tolist(),
            upper=model.input_upper.tolist(),
            delta=schedule(caution, model.steps - 1, 0).tolist(),
            c1=caution.c1,
            c2=caution.c2,
        )["casadi"]

    def ask(self, **request: object) -> dict:
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.answers.readline())

    def episode(self, timed: Timed, from_our_plan: bool) -> dict:
        """Return each rival's times, and by how much its objectives beat the package's."""
        first = timed.plans[0]
        answers = self.ask(
            states=[problem.state.tolist() for problem in timed.problems],
            parameters=timed.problems[0].parameters.tolist(),
            guess=from_our_plan and [first.states.tolist(), first.inputs.tolist()],
        )
        for answer in answers.values():
            answer["gaps"] = [
                self.objective(problem, np.array(theirs)) - self.objective(problem, ours.inputs)
                for problem, ours, theirs in zip(
                    timed.problems, timed.plans, answer["plans"], strict=True
                )
            ]
        return answers

    def objective(self, problem: Problem, inputs: np.ndarray) -> float:
        states = self.model.rollout(problem.state, inputs, problem.parameters)
        return problem.objective(self.model, states, inputs)

    def close(self) -> None:
        self.process.communicate()


class Converged(AcadosBackend):
    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        return super().improve(problem, guess, True)


def row(
    name: str, seconds: list[float], against: list[float] | None = None, note: str = ""
) -> None:
    median, tail = 1e3 * np.percentile(seconds, [50, 99])
    ratio = f"{np.median(seconds) / np.median(against):6.1f}x" if against else " " * 7
    print(f"  {name:<44}{median:10.2f}{tail:10.2f}  {ratio}  {note}", flush=True)


def heading(title: str) -> None:
    print(f"\n{title:<46}{'median ms':>10}{'p99 ms':>10}    ratio", flush=True)


def gap_note(answers: list[dict], name: str) -> str:
    gaps = np.concatenate([answer[name]["gaps"] for answer in answers])
    failures = sum(answer[name]["failures"] for answer in answers)
    middle, tail = np.percentile(gaps, [50, 99])
    return f"its objective less ours: median {middle:.1e}, p99 {tail:.1e}; {failures} failed"


def drone(python: str, seeds: int = 4, episodes: int = 15) -> None:
    base = load("drone")
    model, config = base.model, base.config
    rivals = Rivals(python, base, ["ipopt", "fatrop"])
    ours, guard, adapt = (Controller(model, config) for _ in range(3))
    exact = Controller(model, config, Converged(model))
    fast, slow, best, guarded, adaptive, answers = [], [], [], [], [], []
    with tempfile.TemporaryDirectory() as folder, hushed():
        backend = PlainBackend(model, config.caution.c1, config.caution.c2, Path(folder))
        plain = Controller(model, config, backend)
        methods = {ours: "thompson", plain: "thompson", guard: "guarded", adapt: "adaptive"}
        for controller, method in methods.items():
            play(base, controller, 0, Learner(base.variant(0, method)).sample())
        for seed in range(seeds):
            setup = base.variant(seed, "thompson")
            cautious = learning(base.variant(seed, "guarded"), guard, episodes)
            adapting = learning(base.variant(seed, "adaptive"), adapt, episodes)
            for index, sample, timed in learning(setup, ours, episodes):
                fast.append(timed)
                answers.append(rivals.episode(timed, from_our_plan=True))
                slow.append(play(setup, plain, index, sample))
                best.append(play(setup, exact, index, sample))
                guarded.append(next(cautious)[2])
                adaptive.append(next(adapting)[2])
    rivals.close()

    # Step 0 only hands out the first plan, and is left out for all.
    steps = [t for timed in fast for t in timed.steps[1:]]
    heading(f"Drone step (CasADi {rivals.version} for the rivals)")
    row("cbmpc, preparation included", steps)
    row("cbmpc, from state to input", [t for timed in fast for t in timed.answers[1:]])
    row("cbmpc, guarded", [t for timed in guarded for t in timed.steps[1:]], steps)
    row("cbmpc, adaptive", [t for timed in adaptive for t in timed.steps[1:]], steps)
    waits = [[t for timed in run for t in timed.answers[1:]] for run in (guarded, adaptive)]
    row("guarded, from state to input", waits[0])
    row("adaptive, from state to input", waits[1], waits[0], "against guarded")
    for name in ("ipopt", "fatrop"):
        row(
            name,
            [t for answer in answers for t in answer[name]["times"][1:]],
            steps,
            gap_note(answers, name),
        )
    values, converged = np.array([[t.value for t in run] for run in (fast, best)])
    loss = np.abs(converged - values) / np.abs(converged)
    print(
        f"  mean value, ours and converged SQP's: {values.mean():.4f} and {converged.mean():.4f};"
        f" gap median {np.median(loss):.3%}, largest {loss.max():.3%}"
    )
    heading("Drone episode, first plan included")
    totals = [timed.total for timed in fast]
    row("cbmpc", totals, note=f"first plan {1e3 * np.median([t.first for t in fast]):.1f} ms")
    row(
        "plain loop",
        [t.total for t in slow],
        totals,
        f"mean value {np.mean([t.value for t in slow]):.4f}",
    )


def thermal(python: str, episodes: int = 40) -> None:
    setup = load("thermal")
    rivals = Rivals(python, setup, ["ipopt"])
    ours, guard = (Controller(setup.model, setup.config) for _ in range(2))
    acados = Controller(setup.model, setup.config, AcadosBackend(setup.model))
    cautious = learning(setup.variant(0, "guarded"), guard, episodes)
    fast, guarded, dense, answers = [], [], [], []
    for index, sample, timed in learning(setup, ours, episodes):
        fast.append(timed)
        answers.append(rivals.episode(timed, from_our_plan=False))
        dense.append(play(setup, acados, index, sample))
        guarded.append(next(cautious)[2])
    rivals.close()
    heading("Thermal, 100 units, whole episode")
    totals = [timed.total for timed in fast]
    row(
        "cbmpc, sparse",
        totals,
        note=f"first plan {1e3 * np.median([t.first for t in fast]):.1f} ms",
    )
    row("cbmpc, acados", [timed.total for timed in dense], totals)
    row(
        "ipopt",
        [sum(answer["ipopt"]["times"]) for answer in answers],
        totals,
        gap_note(answers, "ipopt"),
    )
    heading("Thermal, 100 units, warm step")
    steps = [t for timed in fast for t in timed.steps[1:]]
    row("cbmpc, sparse", steps)
    row("cbmpc, guarded", [t for timed in guarded for t in timed.steps[1:]], steps)
    row("ipopt", [t for answer in answers for t in answer["ipopt"]["times"][1:]], steps)


def scaling(episodes: int = 8, compared: int = 3) -> None:
    setups = [load("thermal", {"settings.size": size}) for size in (10, 32, 64)]
    runs = [learning(s, Controller(s.model, s.config), episodes) for s in setups]
    turns = list(zip(*runs, strict=True))
    small, medium, large = ([turn[k][2].total for turn in turns] for k in range(3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    model, config = setups[1].model, setups[1].config
    simplex = Controller(model, config, SparseBackend(model, first_order=False))
    pairs = [(play(setups[1], simplex, *turn[1][:2]), turn[1][2]) for turn in turns[:compared]]
    loss = max(abs(ours.value / exact.value - 1) for exact, ours in pairs)
    heading(f"Thermal episode by size, first {episodes} episodes")
    row("100 units", small)
    row("1,024 units", medium, small, f"value within {loss:.3%} of the simplex's")
    row(f"1,024 units by the simplex, {compared} episodes", [p[0].total for p in pairs], medium)
    row("4,096 units", large, medium, f"against 1,024; peak memory {peak:.0f} MB")
    row("learning one of those episodes", [turn[2][2].learning for turn in turns], large)

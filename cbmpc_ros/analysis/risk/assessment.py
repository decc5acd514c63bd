"""`risk`: the public call behind `cbmpc risk`."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from pathlib import Path

from cbmpc_ros import limits
from cbmpc_ros.analysis.risk.bounds import ALPHA, Look, looks
from cbmpc_ros.analysis.risk.measurement import Tally, measure
from cbmpc_ros.analysis.risk.result import Risk, as_risk, moment, noun
from cbmpc_ros.analysis.risk.runner import Runner
from cbmpc_ros.analysis.risk.systems import Job, from_belief
from cbmpc_ros.analysis.risk.tuning import find_settings
from cbmpc_ros.episodes.setup import Setup, loaded
from cbmpc_ros.errors import InputError
from cbmpc_ros.system import write_whole
from cbmpc_ros.tasks.registry import OBJECT

_MOST_SYSTEMS = 10_000_000
_MOST_WORKERS = 1_000


def risk(
    setup: Setup,
    *,
    tune: bool = False,
    systems: int | None = None,
    episodes: int | None = None,
    plot: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    log: Callable[[str], object] | None = None,
) -> Risk:
    """Bound the chance of an unsafe episode, by running the closed loop on many drawn systems.

    They are drawn from the setup's first belief, with its noise levels, and always simulated. The
    config's `truth`, `plant` and `out` play no part. The result trusts the model. In a task
    without an end, an episode here is a period of `caution.risk_seconds`.

    Args:
        setup: What `load` returns.
        tune: Whether to search for the least cautious settings that hold, and to confirm them.
        systems: How many to draw. By default, as many as it takes to decide, up to 6,000.
        episodes: How many each system runs. By default there are two, so that one follows
            learning, and one under `adaptive`, which learns within it.
        plot: The path of a PNG file to draw the worst episode in.
        workers: The number of local processes. By default there is one a core.
        scheduler: The address of a Dask scheduler to run on instead, for a task from a YAML file.
        log: Takes a line of progress every few seconds.

    Returns:
        The bound, whether it is within `caution.risk`, and the limit and the moment at fault.

    Raises:
        InputError: An argument is wrong, or the risk is too small to tune for.
        CbmpcError: A worker was lost, or the plot cannot be written.
    """
    config = loaded(setup, "risk").config
    _check_count("systems", systems, _MOST_SYSTEMS)
    _check_count("episodes", episodes, limits.EPISODES)
    _check_count("workers", workers, _MOST_WORKERS)
    if scheduler and config.task == OBJECT:
        raise InputError("A cluster cannot build a Task object. Load the task from a YAML file.")
    if plot is not None:
        _make_room(Path(plot))
    count = int(episodes or min(config.episodes, 1 if setup.method.adapts else 2))
    systems = int(systems) if systems else None
    # `adaptive` explores for the run that is planned, of which these episodes are the beginning.
    planned = config.model_copy(update={"episodes": max(config.episodes, count)})
    runner = Runner(from_belief(replace(setup, config=planned)), workers, scheduler, log)
    runner.say(f"{setup.model.name}: {config.method}, seed {config.seed}, on drawn systems")
    if tune:
        found, cause = find_settings(runner, count, systems)
    else:
        when = [Look(systems, ALPHA)] if systems else looks(config.caution.risk)
        found = measure(runner, when, count, {})
        cause = None
    if plot is not None:
        write_whole(Path(plot), _picture(runner, found))
    return as_risk(setup, found, tune, cause)


def _check_count(name: str, value: int | None, most: int) -> None:
    if value is not None and not (isinstance(value, Integral) and 1 <= value <= most):
        raise InputError(f"`{name}` is {value!r:.40}. Give a whole number from 1 to {most:,}.")


def _make_room(path: Path) -> None:
    """Refuse a path now, and not after the simulations."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give `plot` the path of a PNG file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {path.parent} as a folder: {error.strerror}. Choose another."
        ) from None


def _picture(runner: Runner, found: Tally) -> bytes:
    """Run the worst episode again, which is cheaper than to keep the trace of each."""
    # Imported here, so that a measurement without a plot does not wait for Matplotlib.
    from cbmpc_ros.analysis.risk.plot import plot_episode

    setup = runner.setup
    job = Job(found.worst.system, found.worst.episode + 1, found.changes, traced=True)
    (approaches,) = runner.run([job])
    worst = approaches[-1]
    title = (
        f"{setup.model.name}, worst of {found.systems:,} systems: "
        f"{noun(setup)} {worst.episode + 1} {moment(setup, worst)}"
    )
    return plot_episode(setup.model, worst, title)

"""Tests whether a method keeps its risk of 1% at default settings, on generated problems.

A problem `exceeds` or `keeps` the risk by an exact binomial test. It is `clean` if no episode was
unsafe in too few for that test, and `undecided` if the cap came first.
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from cbmpc_ros.system import limit_blas_threads

limit_blas_threads()

import numpy as np  # noqa: E402
import risk_trials as trials  # noqa: E402
from risk_problems import problem  # noqa: E402
from scipy.stats import beta  # noqa: E402

from cbmpc_ros import CbmpcError  # noqa: E402

Result = dict[str, Any]
REFUSED = "refused"
# Where the rival earns less a step, a ratio of rewards is mostly noise.
_LEAST_REWARD = 0.05


def examine(
    seed: int,
    index: int,
    method: str = "adaptive",
    episodes: int = 100,
    cap: int = 500,
    compare: bool = False,
    rival_overrides: Mapping[str, Any] | None = None,
) -> Result:
    """Run one problem, and return its figures as plain data. The arguments are as the flags."""
    started = time.process_time()
    posed = problem(seed, index)
    result: Result = {"index": index, "description": posed.description}
    # With one seed for all, every problem would meet the same unlucky draws.
    overrides = {
        "method": method,
        "seed": int(np.random.default_rng([seed, index, 1]).integers(1e9)),
    }
    try:
        outcomes = trials.until_decided(trials.first_episodes(posed, overrides), episodes, cap)
    except CbmpcError as error:
        return result | {"verdict": REFUSED, "error": str(error)}
    unsafe = trials.count_unsafe(outcomes)
    margins = np.array([outcome.margin for outcome in outcomes])
    rewards = np.array([outcome.reward for outcome in outcomes])
    result |= {
        "verdict": trials.verdict(unsafe, len(outcomes)),
        "episodes": len(outcomes),
        "unsafe": unsafe,
        "unsafe_systems": np.flatnonzero(margins < 0).tolist(),
        "aborted": int(np.isinf(margins).sum()),
        "unsafe_at_first": trials.count_unsafe(outcomes[:episodes]),
        "episodes_at_first": len(outcomes[:episodes]),
        "least_margin": max(float(margins.min()), -1e30),
        "reward": float(rewards.mean()),
        "steps": sum(outcome.steps for outcome in outcomes),
        "config_seed": overrides["seed"],
    }
    # A reward that was earned beyond the limits compares with nothing.
    if compare and result["verdict"] != trials.EXCEEDS:
        shared = rewards[: trials.RIVAL_EPISODES]
        settings = {**overrides, **(rival_overrides or {})}
        rival = trials.best_single_delta(posed, settings, np.median(margins), shared.size)
        result["steps"] += rival.steps
        result |= {"rival_delta": rival.delta, "rival_reward": rival.reward}
        if rival.reward is not None and rival.reward >= _LEAST_REWARD:
            result["ratio"] = float(shared.mean() / rival.reward)
    return result | {"seconds": round(time.process_time() - started, 2)}


def line(result: Result) -> str:
    """Describe one problem's result."""
    if result["verdict"] == REFUSED:
        figures = result["error"]
    else:
        figures = (
            f"{result['unsafe']:2} of {result['episodes']:3} unsafe, "
            f"margin {result['least_margin']:.3g}, reward {result['reward']:.3g}"
        )
    if result.get("rival_delta") is not None:
        figures += f", rival {result['rival_reward']:.3g} at {result['rival_delta']:.3f}"
    if "ratio" in result:
        figures += f", ratio {result['ratio']:.3f}"
    return f"{result['index']:3} {result['verdict']:9} {figures} | {result['description']}"


def summary(results: list[Result]) -> Iterator[str]:
    """Yield lines on all the problems together."""
    for verdict, number in Counter(result["verdict"] for result in results).most_common():
        which = ",".join(str(r["index"]) for r in results if r["verdict"] == verdict)
        passed = verdict in (trials.CLEAN, trials.KEEPS)
        yield f"{verdict}: {number} of {len(results)}" + ("" if passed else f" ({which})")
    ran = [result for result in results if result["verdict"] != REFUSED]
    if not ran:
        return
    # The further episodes would give the worst problems more weight.
    unsafe = sum(result["unsafe_at_first"] for result in ran)
    episodes = sum(result["episodes_at_first"] for result in ran)
    bound = beta.ppf(0.95, unsafe + 1, episodes - unsafe) if unsafe < episodes else 1.0
    yield (
        f"Pooled, without the further episodes: {unsafe} of {episodes} unsafe, "
        f"{unsafe / episodes:.3%}, and below {bound:.3%} at 95% confidence"
    )
    compared = [result for result in ran if "rival_delta" in result]
    ratios = {result["index"]: result["ratio"] for result in compared if "ratio" in result}
    if ratios:
        worst, lower, median, upper = np.percentile(list(ratios.values()), [0, 25, 50, 75])
        yield (
            f"Reward over that of the best single delta, on {len(ratios)} problems: "
            f"median {median:.3f}, quartiles {lower:.3f} and {upper:.3f}, "
            f"worst {worst:.3f} (problem {min(ratios, key=ratios.__getitem__)})"
        )
    if len(ratios) < len(compared):
        none = sum(result["rival_delta"] is None for result in compared)
        yield (
            f"No ratio: {none} where no single delta was safe, and "
            f"{len(compared) - len(ratios) - none} where it earned under {_LEAST_REWARD} a step"
        )
    steps = sum(result["steps"] for result in ran)
    yield f"{steps} steps in {sum(result['seconds'] for result in ran) / 60:.1f} CPU-minutes"


def _stored(path: Path | None, settings: dict[str, Any]) -> dict[int, Result]:
    """Return a file's results for these settings, by index."""
    if path is None or not path.exists():
        return {}
    results = [json.loads(text) for text in path.read_text().splitlines()]
    return {result["index"]: result for result in results if result["settings"] == settings}


def _indices(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--only", type=_indices, help="the indices to run, such as 3,17")
    parser.add_argument("--method", choices=["guarded", "adaptive"], default="adaptive")
    parser.add_argument("--episodes", type=int, default=100, help="for each problem, at first")
    parser.add_argument("--cap", type=int, default=500, help="the most for an undecided problem")
    parser.add_argument("--compare", action="store_true", help="with the best single delta")
    parser.add_argument("--rival", type=json.loads, default={}, help="its further overrides, JSON")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--results", type=Path, help="a file of JSON lines, to add to and resume")
    options = parser.parse_args()
    settings = {key: getattr(options, key) for key in ("method", "episodes", "cap", "compare")}
    settings["rival_overrides"] = options.rival
    run = partial(examine, options.seed, **settings)
    settings["seed"] = options.seed
    indices = list(dict.fromkeys(options.only or range(options.problems)))
    results = _stored(options.results, settings)
    with ProcessPoolExecutor(options.workers) as pool:
        missing = [index for index in indices if index not in results]
        fresh = (pool.map if options.workers > 1 else map)(run, missing)
        for index in indices:
            if index not in results:
                results[index] = next(fresh)
                if options.results:
                    with options.results.open("a") as file:
                        file.write(json.dumps(results[index] | {"settings": settings}) + "\n")
            print(line(results[index]), flush=True)
    print("", *summary([results[index] for index in indices]), sep="\n")


if __name__ == "__main__":
    main()

"""Gymnasium's InvertedPendulum under random actions, behind the safety filter and without it.

python benchmarks/pendulum_filter.py [--episodes 3]
"""

import argparse

import gymnasium
from filter_plants import pendulum_task

from cbmpc_ros import load
from cbmpc_ros.gym import SafetyFilter


def episode(env, seed):
    """Return the steps that the pole stayed up for, and the part of them that was left alone."""
    env.reset(seed=seed)
    env.action_space.seed(seed)
    passed = []
    while True:
        _, _, fell, is_over, info = env.step(env.action_space.sample())
        passed.append(info.get("intervention") is None)
        if fell or is_over:
            return len(passed), sum(passed) / len(passed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    plain = gymnasium.make("InvertedPendulum-v5")
    print("Without the filter:", [episode(plain, seed)[0] for seed in range(options.episodes)])
    for off in (0.7, 1.3):
        setup = load(pendulum_task(off), {"horizon": 10})
        for seed in range(options.seeds):
            env = SafetyFilter(gymnasium.make("InvertedPendulum-v5"), setup, log=None)
            found = [episode(env, 100 * seed + index) for index in range(options.episodes)]
            text = ", ".join(f"{steps} ({passed:.0%} passed)" for steps, passed in found)
            print(
                f"Prior at {off} of the truth: {text}; learnt {env.agent.posterior.mean.round(2)}"
            )


if __name__ == "__main__":
    main()

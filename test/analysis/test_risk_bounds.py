"""The stopping rule of `cbmpc risk`, judged exactly through the binomial law."""

import numpy as np
import pytest
from scipy.stats import binom

from cbmpc_ros.analysis.risk.bounds import (
    MOST_SYSTEMS,
    is_last,
    looks,
    systems_needed,
    upper_bound,
)


def endings(risk, chances, stops=is_last):
    """Return each bound that can be reported, and its probability at each true chance."""
    bounds, probabilities = [], []
    going = {0: np.ones(len(chances))}
    before = 0
    when = looks(risk)
    for look in when:
        more = look.systems - before
        added = binom.pmf(np.arange(more + 1)[:, None], more, chances)
        reached = np.zeros((look.systems + 1, len(chances)))
        for count, probability in going.items():
            reached[count : count + more + 1] += probability * added
        going = {}
        for count, probability in enumerate(reached):
            if look == when[-1] or stops(look, count, risk):
                bounds.append(upper_bound(count, *look))
                probabilities.append(probability)
            else:
                going[count] = probability
        before = look.systems
    return np.array(bounds), np.array(probabilities)


@pytest.mark.parametrize("risk", [0.4, 0.1, 0.01, 0.002, 1e-6])
def test_the_bound_is_wrong_at_most_one_time_in_twenty_at_every_true_chance(risk):
    # The error is largest just above a bound that can be reported.
    edges = np.unique(endings(risk, np.array([0.5]))[0])[:-1] * (1 + 1e-9)
    chances = np.r_[edges[:60], edges[60 :: len(edges) // 30]]
    bounds, probabilities = endings(risk, chances)
    np.testing.assert_allclose(probabilities.sum(axis=0), 1)
    wrong = (probabilities * (bounds[:, None] < chances)).sum(axis=0)
    assert 0.04 < wrong.max() <= 0.05


@pytest.mark.parametrize("risk", [0.4, 0.01, 0.001, 0.0006, 1e-9])
def test_the_looks_share_the_error_and_come_to_an_end(risk):
    """With several episodes the others decide when to stop, so each look must stand alone."""
    when = looks(risk)
    assert sum(look.alpha for look in when) <= 0.05 + 1e-15
    counts = [look.systems for look in when]
    assert counts == sorted(set(counts)) and counts[-1] <= MOST_SYSTEMS


def test_a_third_of_the_risk_is_mostly_shown_to_hold():
    bounds, probabilities = endings(0.01, np.array([0.0, 0.01 / 3]))
    never, third = probabilities[bounds <= 0.01].sum(axis=0)
    assert never == pytest.approx(1) and third > 0.75


def test_the_bound_is_the_chance_at_which_the_count_is_rare():
    assert binom.cdf(3, 50, upper_bound(3, 50, 0.05)) == pytest.approx(0.05)
    assert upper_bound(7, 7, 0.05) == 1
    assert systems_needed(0.01) == 299
    assert upper_bound(0, 299, 0.05) <= 0.01 < upper_bound(0, 298, 0.05)

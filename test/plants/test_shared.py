"""What robots and vehicles share."""

import math

import pytest

from cbmpc_ros.plants.consent import Consent
from cbmpc_ros.plants.stalls import Heartbeat, StallTimer
from cbmpc_ros.plants.status import Reminder


def test_consent_is_exactly_one_turn_after_an_offer_and_ends_with_the_next():
    consent = Consent()
    assert not consent.accept(1)
    consent.offer(4)
    assert not (consent.holds(4) or consent.accept(4) or consent.accept(6))
    assert consent.accept(5) and consent.holds(5)
    assert not (consent.holds(6) or consent.accept(6) or consent.accept(5))


def test_a_withdrawal_ends_an_offer_and_a_consent():
    consent = Consent()
    consent.offer(0)
    consent.withdraw()
    assert not consent.accept(1)
    consent.offer(1)
    assert consent.accept(2)
    consent.withdraw()
    assert not consent.holds(2)


def test_only_long_pauses_count_as_lost_time_and_they_fade():
    timer = StallTimer()
    assert [timer.pause(now) for now in (7.0, 7.04, 7.54)] == pytest.approx([0, 0.04, 0.5])
    assert timer.lost_time == pytest.approx(0.5)
    for tick in range(1, 201):
        timer.pause(7.54 + tick / 100)
    assert timer.lost_time == pytest.approx(0.5 / math.e)


def test_a_guardian_hears_twenty_times_a_second_and_at_once_of_a_change():
    heartbeat = Heartbeat()
    moments = [(0.0, False), (0.04, False), (0.06, False), (0.07, True), (0.08, True)]
    assert [heartbeat.beat(*moment) for moment in moments] == [True, False, True, True, False]


def test_the_log_gets_news_after_a_second_and_the_same_line_after_ten():
    reminder = Reminder(0.0)
    lines = [("a", 0.9), ("a", 1.1), ("b", 2.0), ("b", 2.2), ("b", 12.1), ("b", 12.3)]
    assert [reminder.say(*line) for line in lines] == [False, True] * 3


@pytest.mark.parametrize("skips_brief", [False, True])
def test_a_line_after_a_silence_may_have_to_last(skips_brief):
    reminder = Reminder(0.0, skips_brief)
    assert reminder.say("a", 2.0) and not reminder.say("", 5.0)
    assert reminder.say("a", 5.2) != skips_brief
    assert reminder.say("a", 6.1) == skips_brief

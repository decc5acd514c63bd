"""Only a deliberate switch lets the robot move, whatever else happens."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from robots.rig import BUTTON, SAFE, SERVICE, TICK, constant, silent

from cbmpc_ros.mpc.command import Command
from cbmpc_ros.plants.robot.ports import FieldValue
from cbmpc_ros.plants.robot.supervisor import RobotStage

LONG = {"steps": 200}
# A stage whose condition is met at once is passed through unseen.
MOVES = {
    (before, after)
    for before, afters in {
        "waiting": ["resetting", "ready", "aligning", "running"],
        "resetting": ["waiting"],
        "ready": ["waiting", "aligning", "running"],
        "aligning": ["waiting", "running"],
        "running": ["waiting", "paused"],
        "paused": ["waiting", "running"],
    }.items()
    for after in afters
}


@pytest.fixture
def switched(rig):
    """A rig whose button was already held at the start, and that has been told to run."""
    made = rig({"switch": BUTTON | {"timeout": 0.5}, "reset": "none"}, LONG)
    made.button = 1
    made.prepare()
    made.run()
    made.until(lambda: "turn the switch on joy from off to on" in made.advice)
    made.wait(0.5)
    assert not made.turns
    return made


def test_the_service_enables_only_a_sound_robot(rig):
    rig = rig()
    rig.wait(0.5)
    refusal = "Not enabled: the readings are being timed"
    assert rig.supervisor.switch.request(True) == (False, refusal)
    rig.wait(2)
    assert not rig.turns


def test_the_service_disables_a_switch_until_its_next_press_and_cannot_enable_it(switched):
    rig = switched
    request = rig.supervisor.switch.request
    assert request(True) == (False, "Not enabled: 'robot.switch' is the switch.")
    rig.press()
    rig.until(rig.moving)
    assert request(False) == (True, "Disabled.")
    rig.wait(1)
    assert rig.outcomes == ["disabled"] and "from off to on" in rig.advice
    rig.press()
    assert rig.supervisor.switch.consent


def test_the_service_disables_a_robot_that_is_always_enabled(running):
    rig = running({"enable": "always", "reset": "none"})
    rig.supervisor.switch.request(False)
    rig.tick()
    rig.prepare()
    rig.wait(1)
    assert rig.outcomes == ["disabled"] and rig.stage is RobotStage.WAITING
    rig.begin(1)


def test_a_command_that_crosses_the_disabling_is_not_sent(running):
    rig = running()
    rig.supervisor.switch.request(False)
    rig.supervisor.command(Command(np.array([-1.0])))
    assert -1 not in rig.turns


def test_a_switch_is_consent_only_when_turned_on_and_a_dead_sensor_ends_that(switched):
    rig = switched
    rig.press()
    rig.until(rig.moving)
    rig.sensing = False
    rig.until(lambda: rig.traces and rig.turns[-1] == SAFE)
    assert rig.warned("nothing new has come on /odom ('robot.states.heading')")
    rig.sensing = True
    rig.prepare()
    rig.run()
    rig.until(lambda: "from off to on" in rig.advice)
    rig.wait(0.5)
    assert not rig.moving()
    rig.press()
    rig.until(rig.moving)
    rig.button = 0
    rig.wait(0.5)
    count = len(rig.turns)
    rig.wait(1.0)
    assert len(rig.turns) == count and rig.turns[-1] == SAFE
    assert rig.outcomes == ["stale data", "disabled"]


def test_a_press_during_a_fault_is_no_consent_once_it_clears(switched):
    rig = switched
    rig.sensing = False
    rig.wait(1)
    rig.press()
    rig.sensing = True
    rig.wait(2)
    assert not rig.turns and "from off to on" in rig.advice


def test_the_history_of_a_latched_topic_is_no_press(rig):
    rig = rig({"switch": BUTTON})
    rig.wait(2)
    rig.press()
    rig.wait(1)
    assert not rig.turns
    rig.press()
    assert rig.turns == [SAFE]


@pytest.mark.parametrize("how", ["silent", "nan", "lacking"])
def test_a_switch_that_is_silent_nan_or_lacking_is_off(switched, how):
    rig = switched
    rig.press()
    rig.until(rig.moving)
    rig.button = np.nan if how == "nan" else None
    if how == "lacking":
        rig.supervisor.receive(None, [FieldValue("switch", absence="its list has 0 entries")])
    rig.wait(0.54 if how == "silent" else TICK)
    assert rig.outcomes == ["disabled"]
    rig.button = 1
    rig.wait(1)
    # Coming back from silence is no press.
    assert rig.supervisor.switch.consent == (how != "silent")


def test_a_message_of_other_joints_leaves_a_joints_switch_on(rig):
    rig = rig({"switch": {"topic": "joint_states", "field": "position", "joint": "grip"}})
    rig.button = 0
    rig.wait(2)
    rig.press()
    rig.supervisor.receive(None, [FieldValue("switch", absence="it has no joint 'grip'")])
    assert rig.supervisor.switch.consent


class Mayhem:
    """Does anything to a rig at random, and checks each message as it is sent.

    `consent` is kept from what the operator did and was told, and not by asking the supervisor.
    """

    def __init__(self, rig, seed):
        self.rig = rig
        self.rng = np.random.default_rng(seed)
        self.consent = False
        self.enabled = False
        self.last_messages = 0
        self.due = False
        self.cleared = False
        self.ended = 0
        self.planned = 0
        rig.commands.on_send = self.check_message

    def check_message(self, turn):
        rig = self.rig
        self.count_endings()
        assert rig.commands.told is not None, "the guardian does not know"
        assert rig.stage is not RobotStage.RESETTING
        if turn != SAFE:
            assert self.consent and self.cleared and rig.stage is RobotStage.RUNNING
            self.planned += 1
        if not self.enabled:
            self.last_messages -= 1
            assert self.last_messages >= 0

    def count_endings(self):
        for trace in self.rig.traces[self.ended :]:
            self.ended += 1
            assert self.cleared
            self.due = False
            self.cleared = False
            self.consent = self.consent and trace.outcome == "complete"

    def enable(self):
        if self.rig.supervisor.switch.request(True)[0]:
            self.consent = True
            self.enabled = True
            self.last_messages = 3

    def disable(self):
        self.rig.supervisor.switch.request(False)
        self.consent = False
        self.enabled = False

    def direct(self):
        """Take the manager's next step."""
        if not self.due:
            self.due = True
            self.rig.prepare()
        elif not self.cleared and self.rig.at_start is not None:
            self.cleared = True
            self.rig.run()

    def disturb(self):
        rig = self.rig
        faults = [
            self.disable,
            rig.stop,
            lambda: rig.stall(0.6),
            lambda: rig.supervisor.command(Command(np.array([-1.0]))),
            lambda: setattr(rig, "sensing", False),
            lambda: setattr(rig, "policy", silent),
            lambda: setattr(rig.time, "paused", True),
            lambda: setattr(rig.time, "seconds", rig.time.seconds - 1),
            lambda: setattr(rig.commands, "problem", "nothing subscribes to /cmd_vel"),
        ]
        self.rng.choice(faults)()

    def mend(self):
        rig = self.rig
        rig.sensing = True
        rig.policy = constant(1.0)
        rig.time.paused = False
        rig.commands.problem = ""

    def act(self):
        rig = self.rig
        actions = [self.direct, self.enable, rig.supervisor.confirm, self.mend, self.disturb]
        self.rng.choice(actions, p=[0.35, 0.17, 0.08, 0.2, 0.2])()
        for _ in range(self.rng.choice([0, 1, 3, 15])):
            self.count_endings()
            rig.tick()
            if rig.stage is not RobotStage.RUNNING:
                assert not rig.turns or rig.turns[-1] == SAFE
        self.count_endings()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("reset", [{"reset": "operator"}, SERVICE], ids=["operator", "service"])
def test_whatever_happens_no_command_lacks_consent_and_each_exit_leaves_the_safe_input(
    rig, reset, seed
):
    rig = rig(reset | {"brake": 0.1, "timeout": 0.25}, {"steps": 9}, ros={"max_misses": 3})
    rig.wait(1.5)
    mayhem = Mayhem(rig, seed)
    for _ in range(700):
        mayhem.act()
    moves = Counter((a.value, b.value) for a, b in pairwise(rig.stages))
    assert set(moves) <= MOVES
    assert moves["running", "waiting"] >= 8 and len(set(rig.outcomes)) >= 4 and mayhem.planned > 30

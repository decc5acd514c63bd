"""Which ROS parameters a node lists and takes, and what a launch makes of those around it."""

import pytest
import yaml
from rcl_interfaces.srv import ListParameters
from released.config_keys import KEYS

from cbmpc_ros import InputError
from cbmpc_ros.config.schema import Config
from cbmpc_ros.nodes.executables.parameters import listed
from cbmpc_ros.nodes.launching.arguments import resolve
from cbmpc_ros.nodes.launching.orders import LaunchRequest
from cbmpc_ros.nodes.launching.places import take_place
from cbmpc_ros.nodes.launching.ros_parameters import ours


def names(**values):
    return listed(Config.model_validate({"task": "drone", **values})).keys()


def request(given=(), **more):
    fields = {
        "given": dict(given),
        "defaults": {"config": "drone", "seed": "", "realtime": "true", "namespace": ""},
        "keys": {"seed": "seed", "realtime": "realtime", "namespace": "ros.namespace"},
        "strangers": [],
        "inherited": [],
        "outer_namespace": "",
        "alone": True,
    }
    return LaunchRequest(**fields | more)


def parameter_file(folder, sections):
    path = folder / "parameters.yaml"
    path.write_text(yaml.safe_dump({k: {"ros__parameters": v} for k, v in sections.items()}))
    return str(path)


def test_a_key_is_listed_by_the_runs_that_it_bears_on():
    assert not [name for name in names() if name.startswith(("vehicle.", "robot."))]
    assert names(realtime=True) - names() == {"ros.deadline", "ros.max_misses", "ros.priority"}
    assert names(method="guarded") - names() == {
        "caution.risk",
        "caution.max_margin",
        "caution.reserve",
    }
    driven = {name.partition(".")[0] for name in names(plant="robot") - names(realtime=True)}
    assert driven == {"robot"}
    flown = names(plant="vehicle")
    assert "vehicle.axes" in flown and not {"vehicle.url", "vehicle.rotorpy.delay"} & flown


def test_every_released_scalar_key_is_listed_by_some_run():
    found = names(plant="rotorpy", method="adaptive")
    found |= names(plant="vehicle", vehicle={"stack": "mavlink"})
    assert {
        k for k, (default, _) in KEYS.items() if isinstance(default, int | float | str)
    } <= found


def test_a_node_runs_beside_foreign_parameters_and_does_not_list_them(processes, probe):
    given = ["robot_name:=r2", "speed:=2.0", "vehicle.dry_run:=true", "use_sim_time:=true"]
    arguments = [part for each in given for part in ("-p", each)]
    node = processes.node("plant", "thermal", {"settings.size": 1}, arguments)
    probe.spin_until(lambda: probe.node.count_publishers("cbmpc/presence"))
    found = set(probe.call(ListParameters, "plant/list_parameters").result.names)
    assert {"seed", "use_sim_time"} <= found
    assert not {"robot_name", "speed", "vehicle.dry_run"} & found
    assert "'speed' is not used. Did you mean 'seed'?" in node.output


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("epsiodes", "episodes"),
        ("cation.c1", "caution.c1"),
        ("vehicle.dryrun", "vehicle.dry_run"),
        ("dry_run", "robot.dry_run"),
    ],
)
def test_a_misspelt_key_is_refused(name, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        ours(name)


@pytest.mark.parametrize(
    "name", ["robot_description", "vehicle.wheelbase", "solver.steps", "use_sim_time"]
)
def test_a_common_parameter_of_other_nodes_is_passed_over(name):
    assert not ours(name)


@pytest.mark.parametrize("name", ["settings.size", "robot.states.x.topic", "robot.reward.topic"])
def test_a_key_within_a_key_is_taken(name):
    assert ours(name)


def test_each_source_of_a_launch_overrides_the_one_before(tmp_path):
    assert resolve(request()) == ("drone", {"realtime": True})
    inherited = [["seed", 1], ["realtime", False], ["solver", "ceres"], ["task", "pick"]]
    assert resolve(request(inherited=inherited))[1] == {"seed": 1, "realtime": False}
    given = {"params_file": parameter_file(tmp_path, {"/**": {"seed": 2, "config": "thermal"}})}
    for seed, more in [(2, {}), (3, {"set": "seed=3"}), (4, {"seed": "4"})]:
        given |= more
        config, overrides = resolve(request(given, inherited=inherited))
        assert (config, overrides["seed"]) == ("thermal", seed)


@pytest.mark.parametrize(
    ("selector", "applies"),
    [("/**", True), ("/a/b/plant", True), ("/*/b/*", True), ("/**/plant", True), ("plant", False)],
)
def test_a_section_applies_as_its_node_name_says(tmp_path, selector, applies):
    given = {"params_file": parameter_file(tmp_path, {selector: {"seed": 2}}), "namespace": "b"}
    assert ("seed" in resolve(request(given, outer_namespace="/a"))[1]) == applies


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (None, "Cannot read"),
        ("task: drone", "line 1: 'task' is not under.*`config:=`"),
        ("/**:\n ros__parameters:\n  caution.c3: 1.0", "line 3: Unknown parameter 'caution.c3'"),
        ("/**:\n ros__parameters:\n  truth.wind: [1, 0.5]", "line 3: .*Write 1.0 for 1"),
    ],
)
def test_a_wrong_params_file_is_explained(tmp_path, text, expected):
    if text:
        (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(InputError, match=expected):
        resolve(request({"params_file": str(tmp_path / "p.yaml")}))


def test_an_unknown_argument_is_named_and_a_config_key_is_sent_to_set(caplog):
    resolve(request(strangers=["use_respawn"]))
    assert "'use_respawn' is not used" in caplog.text
    with pytest.raises(InputError, match='set:="horizon=VALUE"'):
        resolve(request(strangers=["horizon"]))


@pytest.mark.parametrize("exported", ["0", "1"])
def test_on_humble_a_run_says_who_can_see_it_and_a_parent_can(monkeypatch, domain, exported):
    monkeypatch.setenv("ROS_DISTRO", "humble")
    monkeypatch.setenv("ROS_LOCALHOST_ONLY", exported)
    place = take_place("", network=False, movable=True)
    place.claim.close()
    assert place.environment["ROS_LOCALHOST_ONLY"] == "1"
    assert ("export ROS_LOCALHOST_ONLY=1" in place.notice) == (exported == "0")
    assert "ros.network" not in resolve(request())[1]
    assert ("ros.network" in resolve(request(alone=False))[1]) == (exported == "0")

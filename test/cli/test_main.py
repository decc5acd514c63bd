import json
import re

import pytest
from support import ROOT, cbmpc, cbmpc_json

from cbmpc_ros.cli.main import main
from cbmpc_ros.config.schema import keys


@pytest.mark.slow
def test_doctor_names_what_it_found():
    found = cbmpc_json("doctor", fresh=True)
    assert "rclpy" in found["ros"]["message"] and re.match(
        "wheel|upstream", found["acados"]["message"]
    )


@pytest.mark.slow
def test_doctor_explains_an_acados_that_was_never_built(tmp_path, monkeypatch):
    (tmp_path / "acados_template").mkdir()
    (tmp_path / "acados_template" / "__init__.py").touch()
    monkeypatch.setenv("ACADOS_SOURCE_DIR", str(tmp_path))
    done = cbmpc("doctor", "--json", cwd=tmp_path, fresh=True)
    assert done.returncode == 1
    assert "Run `make install`" in json.loads(done.stdout)["acados"]["message"]


@pytest.mark.parametrize(
    "arguments,expected",
    [
        ("run dorne", "Did you mean 'drone'"),
        ("run missing.yaml", "Cannot read"),
        ("run model.py", "Give a YAML file"),
        ("run drone --episodes 0", "greater than or equal to 1"),
        ("run drone --resume", "name the run's folder"),
        ("run drone --no-ros --realtime", "need the ROS graph"),
        ("run drone --set caution.c11=1", "Did you mean 'c1'"),
        ("run drone --set method.x=1", "holds a value"),
        ("run drone --set ros.namespace=1a", "ros.namespace"),
        ("run drone --no-ros --out file/below", "as a folder"),
        ("report .", "holds no run"),
        ("export nowhere", "holds no run"),
        ("plan drone file", "not valid JSON"),
    ],
)
def test_bad_input_exits_with_2_and_prints_no_result(
    tmp_path, monkeypatch, capsys, arguments, expected
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("text")
    assert main([*arguments.split(), "--json"]) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and expected in printed.err


@pytest.mark.parametrize(
    "query,expected",
    [
        ({"state": [0, 1]}, "'state' has shape (2,). Give shape (10,)"),
        ({"state": [0] * 10, "step": 29}, "last input is at step 28"),
        ({"state": [0] * 10, "parameters": {"wnid": 0}}, "Did you mean 'wind'"),
        ({"sate": [0] * 10}, "Did you mean 'state'"),
        ([], "must hold one object"),
    ],
)
def test_a_wrong_query_is_explained(tmp_path, capsys, query, expected):
    (tmp_path / "q.json").write_text(json.dumps(query))
    assert main(["plan", "drone", str(tmp_path / "q.json")]) == 2
    assert re.search(f"q.json.*{re.escape(expected)}", capsys.readouterr().err)


def reference_table():
    rows = ["| Key | Default | Meaning |", "|---|---|---|"]
    for name, field in keys():
        default = (
            "required" if field.is_required() else f"`{json.dumps(field.default, default=vars)}`"
        )
        rows.append(f"| `{name}` | {default} | {field.description} |")
    return "\n".join(rows) + "\n"


def test_the_configuration_reference_is_the_schemas():
    table = reference_table()
    assert table in (ROOT / "docs" / "configuration.md").read_text(), f"Paste this in:\n{table}"

"""The package beside PyPI's CasADi, and what it says where the acados wheel has damaged that."""

import hashlib
import json
import subprocess
import sys
from base64 import urlsafe_b64encode
from importlib import metadata
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from support import cbmpc
from toys import cart

from cbmpc_ros import load, run

REPAIR = f"-m pip install --force-reinstall --no-deps casadi=={ca.__version__}`"


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
def test_the_wheels_copy_is_named_by_doctor_and_by_the_first_import(tmp_path):
    """The wheel's record is made to own the files that are there."""
    digest = hashlib.sha256(Path(ca.__file__).with_name("casadi.py").read_bytes()).digest()
    record = tmp_path / "comma_deps_acados-0.2.2.dist-info" / "RECORD"
    record.parent.mkdir()
    record.with_name("METADATA").write_text("Name: comma-deps-acados\nVersion: 0.2.2\n")
    record.write_text(
        f"casadi/casadi.py,sha256={urlsafe_b64encode(digest).decode().strip('=')},1\n"
    )
    found = json.loads(cbmpc("doctor", "--json", cwd=tmp_path, fresh=True).stdout)["casadi"]
    assert not found["ok"] and "no plugins" in found["message"] and REPAIR in found["message"]
    done = python("from cbmpc_ros import Task", tmp_path)
    assert done.returncode == 0 and REPAIR in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("left", ["", "from .casadi import *"])
def test_one_that_has_lost_files_is_named_without_a_traceback(tmp_path, left):
    (tmp_path / "casadi").mkdir()
    (tmp_path / "casadi" / "__init__.py").write_text(left)
    for command in ["check", "drone"], ["doctor"]:
        done = cbmpc(*command, cwd=tmp_path, fresh=True)
        said = done.stdout + done.stderr
        assert done.returncode == 1 and REPAIR in said and "Traceback" not in said


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_do_mpc_and_acados_solve_one_problem_alike_in_one_process():
    try:
        metadata.version("do-mpc")
    except metadata.PackageNotFoundError:
        pytest.skip("do-mpc is not installed")
    import do_mpc

    def following(p, v, a):
        return [p + 0.2 * v, v + 0.2 * (a - ca.sin(p))]

    task = cart()
    task.set_dynamics(following(task["p"], task["v"], task["a"]), noise=0)
    task.set_reward(stage=0)
    task.set_cost(stage=(task["p"] - 0.5) ** 2 + 0.1 * task["a"] ** 2)
    ours = next(run(load(task, {"method": "nominal"}))).trace.inputs[0, 0]

    model = do_mpc.model.Model("discrete")
    p, v = (model.set_variable("_x", name) for name in "pv")
    a = model.set_variable("_u", "a")
    for name, value in zip("pv", following(p, v, a), strict=True):
        model.set_rhs(name, value)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=11, t_step=0.2)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=(model.x["p"] - 0.5) ** 2 + 0.1 * model.u["a"] ** 2, mterm=ca.DM(0))
    mpc.set_rterm(a=0)
    mpc.setup()
    mpc.set_initial_guess()
    assert ours == pytest.approx(mpc.make_step(np.zeros((2, 1))).item(), abs=1e-3)

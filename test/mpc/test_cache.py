import subprocess

import pytest
from support import CBMPC, cbmpc

TASK = """
import casadi as ca
from cbmpc_ros import Task

def build():
    name = 'x"); system("touch pwned"); /*'
    task = Task("'; touch pwned", states=[name], inputs=["u"], dt=0.1, steps=5)
    offset = task.parameter(name, std={STD})
    task.set_dynamics({GAIN} * ca.sin(task.x) + task.u + offset, noise=0.01)
    task.set_reward(terminal=task.x)
    task.set_cost(stage=task.u**2)
    task.bound("u", -1, 1)
    task.set_start(0.5)
    return task
"""


@pytest.fixture
def folders(tmp_path, monkeypatch):
    cache, work = tmp_path / "it's a $(cache) ü", tmp_path / "work"
    work.mkdir()
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    monkeypatch.chdir(work)
    (tmp_path / "task.yaml").write_text("task: task.py\nepisodes: 1\n")
    (tmp_path / "task.py").write_text(TASK.format(GAIN=0.9, STD=0.1))
    return cache, work


@pytest.mark.slow
def test_a_solver_is_built_once_for_each_model_and_again_when_damaged(tmp_path, folders):
    cache, work = folders
    arguments = ["run", str(tmp_path / "task.yaml"), "--no-ros", "--json"]

    def builds():
        done = cbmpc(*arguments)
        assert done.returncode == 0, done.stderr
        return "compiling the acados solver" in done.stderr

    rivals = [
        subprocess.Popen(
            [*CBMPC, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        for _ in range(3)
    ]
    outputs = [process.communicate() for process in rivals]
    assert [process.returncode for process in rivals] == [0, 0, 0]
    assert sum("compiling the acados solver" in errors for _, errors in outputs) == 1
    assert all(len(errors.splitlines()) <= 6 for _, errors in outputs)

    (tmp_path / "task.py").write_text(TASK.format(GAIN=0.9, STD=0.3))
    assert not builds()
    (library,) = cache.glob("*/solvers/*/*.so")
    library.write_bytes(library.read_bytes()[:5000])
    assert builds()
    (tmp_path / "task.py").write_text(TASK.format(GAIN=0.8, STD=0.3))
    assert builds()
    assert len(list(cache.glob("*/solvers/*/*.so"))) == 2
    assert not list(work.iterdir()) and not list(tmp_path.rglob("pwned"))
    assert all(b"pwned" not in library.read_bytes() for library in cache.rglob("*.so"))


@pytest.mark.slow
def test_a_missing_compiler_is_explained(tmp_path, folders, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    for command in (["run", tmp_path / "task.yaml", "--no-ros"], ["doctor"]):
        done = cbmpc(*command)
        assert done.returncode == 1
        assert "build-essential" in done.stdout + done.stderr and "Traceback" not in done.stderr

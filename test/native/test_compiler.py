import subprocess
import sys

import pytest

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.native.compiler import find_compiler, shared_library

MISMATCHES = {
    "a pointer of another type": "void take(double *x); void give(int *x) { take(x); }",
    "a number for a pointer": "void take(double *x); void give(long x) { take(x); }",
    "a function that is gone": "int give(void) { return gone(); }",
    "another type of function": "int own(int x) { return x; } int (*table)(int, int) = own;",
}


@pytest.mark.parametrize("kind", MISMATCHES)
def test_a_call_that_does_not_match_its_declaration_fails_the_build(tmp_path, kind):
    (tmp_path / "own.c").write_text(MISMATCHES[kind])
    with pytest.raises(CbmpcError, match=r"own\.c:1.*error"):
        shared_library([tmp_path / "own.c"], [], [], tmp_path)


@pytest.mark.parametrize(
    ("logs", "is_told"),
    [
        ("", True),
        ("logging.basicConfig(level='INFO')", True),
        ("logging.getLogger('cbmpc_ros').setLevel('ERROR')", False),
    ],
)
def test_a_python_program_is_told_what_is_compiled_and_for_how_long(
    tmp_path, monkeypatch, logs, is_told
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    build = "cached('kind', ['key'], 'a thing', lambda work: b'content')"
    program = (
        f"import logging; from cbmpc_ros.native.compiler import cached\n{logs}\n{build};{build}"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stdout
    assert done.stderr.count("compiling a thing") == done.stderr.count("That took 0.") == is_told


def test_a_compiler_variable_that_is_no_command_is_named(monkeypatch):
    monkeypatch.setenv("CC", "'gcc")
    with pytest.raises(CbmpcError, match="CC is no command"):
        find_compiler()

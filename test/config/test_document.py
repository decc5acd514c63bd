import pytest

from cbmpc_ros import InputError, load
from cbmpc_ros.config.document import parse, parse_assignments

CLEAN = "# Kühlung\ntask: thermal\nsettings:\n  size: 2\ncaution:\n  delta: 0.001\n  c1: 2000.0\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("0.001", "1e-3").replace("2000.0", "2E3").encode(),
        CLEAN.replace("2000.0", "2000").replace("size: 2", "size: 2.0").encode(),
        f"---\n{CLEAN}learning:\n  # forgetting: 0.9\n...\n".encode(),
    ],
)
def test_a_config_means_the_same_however_it_is_saved(tmp_path, content):
    clean, other = tmp_path / "clean.yaml", tmp_path / "größe mit Leerzeichen.yaml"
    clean.write_text(CLEAN, encoding="utf-8")
    other.write_bytes(content)
    assert load(other).essentials() == load(clean).essentials()
    assert load(other).config.caution.delta == 0.001


@pytest.mark.parametrize(
    "text,expected",
    [
        (CLEAN + "epsiodes: 3\n", r"line 8: unknown key 'epsiodes'. Did you mean 'episodes'\?"),
        (CLEAN + "c2: 3\n", r"line 8: unknown key 'c2'. Did you mean 'caution.c2'\?"),
        (CLEAN + "  detla_max: 0.1\n", r"line 8: .*'caution.detla_max'. Did you mean 'delta_max'"),
        (CLEAN.replace("size", "sizes"), r"line 4: .*'settings.sizes'. Did you mean 'size'"),
        (CLEAN + "prior:\n  laod: {std: 1}\n", r"line 9: .*'laod'. Did you mean 'load'"),
        (CLEAN + "prior:\n  load: {stdev: 1}\n", r"line 9: .*Did you mean 'std'"),
        (CLEAN + "prior:\n  load: {mean: [1, 2]}\n", r"line 9: .*shape \(2,\). Give shape \(4,\)"),
        (CLEAN + "truth:\n  lod: 1\n", r"line 8: .*Did you mean 'load'"),
        (CLEAN + "  c1: 5\n", "line 8: the key 'c1' is also on line 7"),
        (CLEAN.replace("  size", "\tsize"), "line 4: .*tab"),
        (CLEAN.replace("0.001", "0,001"), "line 6: the number 0,001 .* decimal point"),
        (CLEAN + "truth: {load: 2,5}\n", "line 8: the number 2,5"),
        (CLEAN + "truth:\n  load: [2,5, 3,5]\n", "line 9: the number 2,5"),
        (CLEAN.replace("2000.0", "-1"), "line 7: 'caution.c1' is -1: it should be greater than 0"),
        (CLEAN.replace("2000.0", "true"), "line 7: .*not true or false"),
        (CLEAN.replace("2000.0", "nan"), "line 7: .*finite"),
        (CLEAN.replace("0.001", "0.5"), "line 5: .*must be at least delta"),
        (CLEAN + "method: tompson\n", "line 8: .*'thompson'"),
        (CLEAN + "version: 2\n", "line 8: 'version' is 2"),
        (CLEAN.replace("thermal", "termal"), "line 2: .*Did you mean 'thermal'"),
        (CLEAN + "seed: !!python/object/apply:os.getpid []\n", "line 8: the tag"),
        (CLEAN + "seed: [1\n", "line 9: this is not valid YAML"),
        (CLEAN + "---\nseed: 1\n", "line 8: a second document"),
        ("", "holds no keys"),
        ("episodes: 3\n", "'task' is missing"),
        (CLEAN + "horizon: 1000000\n", "line 8: .*1000"),
        (CLEAN.replace("size: 2", "size: 9999"), "line 4: .*64"),
        (CLEAN.replace("size: 2", "steps: 5000"), "Set `horizon`"),
        ("a: " + "[" * 100_000, "line 1: .*nest"),
        ("a: " + "[" * 30 + "]" * 30, "line 1: values nest deeper"),
        (
            "a0: &a0 [1, 1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)),
            "limit of 500,000 values",
        ),
        ("#" * 4_000_001, "larger than the limit"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_mistake_names_the_file_the_line_and_the_mend(tmp_path, text, expected):
    path = tmp_path / "mine.yaml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=f"mine.yaml.*{expected}"):
        load(path)


def test_a_legacy_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "old.yaml").write_bytes(CLEAN.encode("cp1252"))
    with pytest.raises(InputError, match=r"line 1.*Save the file as UTF-8"):
        load(tmp_path / "old.yaml")


def test_numbers_and_words_follow_yaml_1_2():
    assert parse("[010, 1e3, 1:30, no, '5', TRUE, ~]", "x").data == [
        10,
        1e3,
        "1:30",
        "no",
        "5",
        True,
        None,
    ]
    assert parse("[1,2,3]", "x").data == [1, 2, 3]


def test_assignments_take_yaml_values_and_plain_paths():
    assert parse_assignments(["a.b=[1, 2]", "out=1e3: #x"]) == {"a.b": [1, 2], "out": "1e3: #x"}
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_assignments(["seed"])

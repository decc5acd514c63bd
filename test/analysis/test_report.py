import base64
import io
from html.parser import HTMLParser

import pytest
from matplotlib.image import imread
from support import ROOT

from cbmpc_ros import load, run
from cbmpc_ros.analysis.export import export_study
from cbmpc_ros.analysis.regret import summarise, table
from cbmpc_ros.analysis.report.run import report_run
from cbmpc_ros.analysis.report.study import report_study
from cbmpc_ros.analysis.study import run_study


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.images, self.text = set(), {}, []
        self.feed(path.read_text(encoding="utf-8"))
        # Nothing that could run, or fetch anything.
        assert not self.tags & {"script", "link", "iframe", "a", "object"}

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            kind, _, content = dict(attributes)["src"].partition(",")
            assert kind == "data:image/png;base64"
            pixels = imread(io.BytesIO(base64.b64decode(content)))
            assert pixels[..., :3].std(axis=2).max() > 0.1, "nothing is drawn in colour"
            self.images[dict(attributes)["alt"]] = pixels

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.slow
@pytest.mark.parametrize("task,view", [("drone", "Flights and wind"), ("thermal", "The grid")])
def test_a_runs_report_has_every_figure(tmp_path, task, view):
    list(run(load(task, {"episodes": 2, "out": tmp_path})))
    assert list(Page(*report_run(tmp_path)).images) == [
        view,
        "Reward and safety",
        "Posterior",
        "Solver",
    ]


@pytest.mark.slow
def test_a_users_names_stay_text(tmp_path):
    name = "<script>alert(1)</script> $\\frac$ 温度"
    text = (
        (ROOT / "examples/heater.yaml")
        .read_text()
        .replace("name: heater", f"name: '{name}'")
        .replace("lab_heat", f"'{name}'")
    )
    (tmp_path / "c.yaml").write_text(text, encoding="utf-8")
    list(run(load(tmp_path / "c.yaml", {"episodes": 1, "out": tmp_path})))
    (tmp_path / "c.yaml").unlink()
    page = Page(*report_run(tmp_path))
    assert f"Run of {name}" in page.text and "States and inputs" in page.images


@pytest.mark.slow
@pytest.mark.parametrize("experiments", [1, 3])
def test_a_studys_report_shows_its_table_and_writes_its_figures(tmp_path, experiments):
    study = run_study(
        load("thermal", {"settings.size": 2, "episodes": 3}),
        tmp_path,
        experiments,
        ["thompson", "guarded"],
        workers=1,
    )
    html, *figures = report_study(tmp_path)
    assert {cell for row in table(summarise(study)) for cell in row if cell} <= set(Page(html).text)
    assert [imread(path).ndim for path in figures] == [3, 3]
    assert len(export_study(study, tmp_path)[0].read_text().splitlines()) == 1 + experiments * 3 * 3

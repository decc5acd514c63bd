"""The manual's links lead somewhere, and what it repeats of other files agrees with them."""

import re
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    """Return the headings' anchors, as GitHub spells them."""
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_relative_link_resolves(page):
    links = re.findall(r"\]\((?!https?://)([^)\s]+)\)", prose(page))
    assert [link for link in links if not resolves(page, link)] == []


def workspace_commands(page):
    """Return the lines that install and build in a workspace, up to the launch."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.search(r"^rosdep install.*?^ros2 launch \S+ \S+", text, flags=re.M | re.S)[0]


def test_the_workflow_and_the_manual_have_the_readmes_workspace_commands():
    commands = workspace_commands("README.md")
    assert workspace_commands("docs/getting-started.md") == commands
    jobs = yaml.safe_load((ROOT / ".github" / "workflows" / "test.yml").read_text())["jobs"]
    assert any(commands in step.get("run", "") for step in jobs["workspace"]["steps"])
    assert {"run": "make test"} in jobs["standalone"]["steps"]


def test_the_workflow_names_only_tests_that_exist():
    text = (ROOT / ".github" / "workflows" / "test.yml").read_text()
    named = re.findall(r"\btest/[\w/.]+\w", text)
    assert "test/workspace" in named
    assert [path for path in named if not (ROOT / path).exists()] == []

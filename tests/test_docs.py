"""The code in the README and the manual runs, and their links lead somewhere."""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import pytest

import fastfk as fk
from fastfk.cli import main

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_python_blocks_run_and_draw_the_pictures_shown(
    name, tmp_path, monkeypatch, request, figures
):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(blocks(name, "python"), 1):
        exec(compile(code, f"{name}, block {number}", "exec"), namespace)
    drawn = {picture.name for picture in tmp_path.glob("*.png")}
    assert drawn == set(re.findall(r"\(pictures/(.*?)\)", PAGES[name].read_text("utf-8")))
    if request.config.getoption("pictures"):
        for picture in drawn:
            shutil.copy(picture, ROOT / "docs" / "pictures")


@pytest.mark.parametrize(
    "command",
    [
        line
        for name in PAGES
        for code in blocks(name, "sh")
        for line in re.findall("^fastfk .*", code, re.M)
    ],
)
def test_commands_run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(command)[1:]) == 0


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for file, anchor in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", PAGES[name].read_text("utf-8")):
        target = PAGES[name].parent / file
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [heading.replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", sorted(set(PAGES) - {"README.md"}))
def test_a_page_is_named_after_its_title_and_listed(name):
    title = PAGES[name].read_text("utf-8").splitlines()[0].removeprefix("# ")
    assert name == f"{title.lower().replace(' ', '-')}.md"
    assert f"[{title}](docs/{name})" in PAGES["README.md"].read_text("utf-8")


def test_the_architecture_names_files_that_exist():
    files = [
        str(path.as_posix()) for top in ("fastfk", "tests") for path in (ROOT / top).rglob("*.py")
    ]
    for name in re.findall(r"[\w/]+\.py", PAGES["architecture.md"].read_text("utf-8")):
        assert any(file.endswith(f"/{name}") for file in files), name


def test_the_api_page_has_every_name_and_its_true_arguments():
    page = PAGES["api.md"].read_text("utf-8")
    for name in fk.__all__:
        assert f"`{name}" in page
    for name, arguments in re.findall(r"^\| `(\w+)\((.*?)\)` \|", page, re.M):
        if name in fk.__all__:
            documented = inspect.signature(eval(f"lambda {arguments}: None")).parameters.values()
            actual = inspect.signature(getattr(fk, name)).parameters.values()
            assert list(documented) == [p.replace(annotation=p.empty) for p in actual]

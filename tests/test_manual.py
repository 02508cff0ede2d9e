"""The examples in the README, the manual and the docstrings run, and the package is laid out as they say."""

import ast
import doctest
import re
from pathlib import Path

import pytest

import fbljax as fbl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = ["numerics", "model", "engine", "analysis", "sweeps", "files", "cli"]


def run_examples(text, name):
    runner = doctest.DocTestRunner()
    return runner.run(doctest.DocTestParser().get_doctest(text, {"fbl": fbl}, name, None, 0)).failed


@pytest.mark.filterwarnings("ignore:.*(negative effective rate|deepest fades)")
def test_examples(tmp_path, monkeypatch):
    """In one test, so that examples of the same call share a compilation."""
    monkeypatch.chdir(tmp_path)
    Path("drive.csv").write_text("SNR\n12.5\n7\n-3.25\n15\n")
    failures = sum(run_examples(getattr(fbl, name).__doc__, name) for name in fbl.__all__)
    names = {"fbl": fbl}
    for page in PAGES:
        failures += run_examples(page.read_text(), page.name)
        for program in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            code = compile(program, page.name, "exec")
            if "dask" not in program:  # test_cluster.py runs real clusters
                exec(code, names)
    assert not failures
    assert Path("rate.png").stat().st_size and Path("study.zarr").is_dir()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(",", "").replace(" ", "-") for heading in headings]


def test_the_reference_names_every_export_and_nothing_else_is_exported():
    reference = (ROOT / "docs" / "python.md").read_text()
    assert all(re.search(rf"`{name}[`(]", reference) for name in fbl.__all__)
    assert set(dir(fbl)) == {*fbl.__all__, "__version__"}


def test_imports_point_down_the_layers():
    for source in (ROOT / "fbljax").glob("*/**/*.py"):
        imports = [
            node for node in ast.walk(ast.parse(source.read_text())) if isinstance(node, ast.ImportFrom)
        ]
        used = {
            part
            for node in imports
            if node.module.startswith("fbljax.")
            for part in node.module.split(".")[1:2]
        }
        assert not used & set(LAYERS[LAYERS.index(source.relative_to(ROOT).parts[1]) + 1 :]), source

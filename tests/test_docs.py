"""Runs the code of the docs, and every example."""

import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT

import rdsbr
from rdsbr.model.options import OPTION_NAMES

PAGES = [ROOT / "README.md", ROOT / "grids" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(toml|python|sh)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_code_blocks_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    for language, title, code in BLOCK.findall(page.read_text()):
        if language == "toml":
            (tmp_path / title).write_text(code)
            assert rdsbr.simulate(rdsbr.load(title)).complete
        elif language == "python":
            exec(code, {"__name__": "__main__"})
        else:
            for line in code.splitlines():
                command = line.split("bin/")[-1]  # after the README's set-up steps
                if command.startswith("rdsbr "):
                    status, _, said = cli(*shlex.split(command, comments=True)[1:])
                    assert status == 0, said


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```", "", page.read_text())
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_every_public_name_and_option_is_documented():
    api, running = ((ROOT / "docs" / name).read_text() for name in ("api.md", "running.md"))
    assert [name for name in rdsbr.__all__ if f"`{getattr(rdsbr, name).__name__}" not in api] == []
    assert [name for name in OPTION_NAMES if f"--{name.replace('_', '-')}" not in running] == []


def run_script(path, *arguments):
    done = subprocess.run([sys.executable, ROOT / path, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("name", ["stripes", "dendrite"])
def test_the_models_that_no_script_runs(name):
    result = rdsbr.simulate(rdsbr.load(ROOT / "examples" / f"{name}.toml"))
    assert result.complete
    assert (result.variance[-1] > 0).any()


def test_the_well_mixed_examples_print_the_documented_table(tmp_path):
    assert run_script("examples/well_mixed/compare.py", tmp_path) in (ROOT / "docs" / "methods.md").read_text()


def test_the_gallery(tmp_path):
    run_script("examples/gallery/draw.py", tmp_path, 20)
    assert len(list(tmp_path.glob("*.png"))) == 7


def test_the_papers_figures(tmp_path):
    printed = run_script("examples/paper/figures.py", tmp_path)
    assert "epsilon, binding: mak 0.023, one-loop 0.0098, br 0.0054" in printed
    documented = {path.name for path in (ROOT / "docs" / "images" / "paper").iterdir()}
    assert {path.name for path in tmp_path.iterdir()} == documented


def test_the_benchmarks_import():
    names = ", ".join(path.stem for path in (ROOT / "examples" / "benchmarks").glob("*.py"))
    assert (
        subprocess.run([sys.executable, "-c", f"import {names}"], cwd=ROOT / "examples" / "benchmarks").returncode == 0
    )


def test_the_geometries_are_what_their_script_makes(tmp_path):
    run_script("grids/make.py", tmp_path)
    for made in tmp_path.iterdir():
        read = (lambda path: path.read_text()) if made.suffix == ".csv" else rdsbr.read_field
        np.testing.assert_array_equal(read(made), read(ROOT / "grids" / made.name))

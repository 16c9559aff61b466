"""Runs the code of the docs, and every example."""

import importlib
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray
from support import ROOT

import rdsbr
from rdsbr.model.options import OPTION_NAMES

PAGES = [ROOT / "README.md", ROOT / "grids" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(toml|python|sh)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stripes", "dendrite"])
def test_the_models_that_no_script_runs(name):
    result = rdsbr.simulate(rdsbr.load(ROOT / "examples" / f"{name}.toml"))
    assert result.complete
    assert (result.variance[-1] > 0).any()


@pytest.mark.slow
def test_the_well_mixed_examples_print_the_documented_table(tmp_path):
    assert run_script("examples/well_mixed/compare.py", tmp_path) in (ROOT / "docs" / "validation.md").read_text()


@pytest.mark.slow
def test_the_gallery_has_the_documented_methods_warnings_and_errors(tmp_path):
    def rows(text):
        return {name: rest.split(" | ") for name, rest in re.findall(r"(?m)^\| (\w+) \| (`.*) \|$", text)}

    printed = rows(run_script("examples/gallery/draw.py", tmp_path, 1000))
    documented = rows((ROOT / "docs" / "gallery.md").read_text())
    assert len(printed) == 7
    for name, (method, *errors, warnings) in printed.items():
        own, _, noise = (float(error.rstrip("%")) for error in errors)
        assert [method, warnings] == [documented[name][0], documented[name][-1]]
        assert own < float(documented[name][1].rstrip("%")) + 2 * noise
        assert (tmp_path / f"{name}.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kept", "number"),
    [
        ("hes1", ["Pf", "Po"], 1),
        ("mapk", ["KK", "K_KK", "Kp_KK"], 30),
        ("bimolecular", ["B", "C"], 1000),
        ("ip3r", ["IP3", "RIP3", "Ropen"], 161),
        ("minde", ["E", "DE"], 1040),
        ("polarisome", ["Sc", "Sm"], 5000),
        ("lotka", ["fox"], 1000),
        ("cylinder", ["A"], 0),
    ],
)
def test_the_cell_models_start_with_exact_numbers(name, kept, number):
    model = rdsbr.load(ROOT / "examples" / "cells" / f"{name}.toml")
    result = rdsbr.simulate(model, method="ssa", runs=3, seed=1, t_end=f"1e-9 * ({model.run['t_end']})", samples=2)
    assert result.total_mean.sel(total=kept).sum("total").values == pytest.approx([number, number])
    np.testing.assert_allclose(result.total_variance.sel(total=kept)[0], 0, atol=1e-9)


@pytest.mark.slow
def test_the_papers_figures(tmp_path, monkeypatch):
    """Of the sweeps, which are slow and share their code, only one."""
    monkeypatch.syspath_prepend(ROOT / "examples" / "paper")
    documented = {path.stem for path in (ROOT / "docs" / "images" / "paper").iterdir()}
    assert set(importlib.import_module("figures").FIGURES) == documented
    names = documented - {"binding-sweep", "coagulation-sweep"}
    printed = run_script("examples/paper/figures.py", tmp_path, *sorted(names))
    assert "epsilon, binding: mak 0.023, one-loop 0.0098, br 0.0054" in printed
    assert {path.stem for path in tmp_path.iterdir()} == names


def test_the_benchmarks_measure_errors_rightly(monkeypatch):
    folder = ROOT / "examples" / "benchmarks"
    monkeypatch.syspath_prepend(folder)
    scripts = {path.stem: importlib.import_module(path.stem) for path in folder.glob("*.py")}
    exact = xarray.DataArray([[9.0, 9], [1, 10], [3, 10]], {"total": ["A", "B"]}, ("time", "total"))
    shifted = exact + [[5, 5], [0.1, 1], [-0.3, 2]]
    by_species = (values.rename(total="species") for values in (shifted, exact))
    assert scripts["common"].relative_error(*by_species) == pytest.approx(0.15)
    assert scripts["cells"].worst(shifted, exact, exact * [0, 0.1]) == (
        "B",
        pytest.approx(0.15),
        pytest.approx(0.08, abs=1e-3),
    )


def test_the_geometries_are_what_their_script_makes(tmp_path):
    run_script("grids/make.py", tmp_path)
    for made in tmp_path.iterdir():
        read = (lambda path: path.read_text()) if made.suffix == ".csv" else rdsbr.read_field
        np.testing.assert_array_equal(read(made), read(ROOT / "grids" / made.name))

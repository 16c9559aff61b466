import ast
import os
import re
import subprocess
import sys
import tomllib

import pytest
from support import BINDING_FILE, ROOT, assert_same

from rdsbr import load, open_result, simulate


def test_run_saves_and_summarises(cli, write, tmp_path):
    model = write(BINDING_FILE)
    status, summary, _ = cli(
        "run", model, "-o", tmp_path / "out.nc", "--set", "k=2*0.5", "--t-end", "0.5", "--response-from", "0,0.25"
    )
    assert status == 0
    assert "sbr-m took" in summary
    expected = simulate(load(model), set={"k": 1}, t_end=0.5, response_from=[0, 0.25])
    assert_same(open_result(tmp_path / "out.nc"), expected, 0)
    assert f"A {float(expected.mean_count[-1, 0].mean()):.4g}" in summary
    assert cli("export", tmp_path / "out.nc", "-o", tmp_path / "out.pvd")[0] == 0


def test_run_works_without_an_output(cli, write, tmp_path):
    status, summary, _ = cli("run", write(BINDING_FILE), "--well-mixed", "--method", "cme")
    assert (status, len(list(tmp_path.iterdir()))) == (0, 1)
    assert "Lost probability" in summary


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "no/such/folder/out.nc"], "cannot be written"),
        (["-o", "out.txt"], "unknown file type"),
        (["-o", "out.csv", "--response-from", "0"], "cannot hold responses"),
        (["--method", "sbrm"], "Did you mean 'sbr-m'"),
        (["--set", "kk=1"], "Did you mean 'k'"),
        (["--set", "k"], "NAME=VALUE"),
        (["--tol", "nan"], "option 'tol'"),
        (["--t-end", "-1"], "t_end.*negative"),
        (["--t-end", "1 s"], "plain numbers"),
        (["--response-from", "2"], "after the end"),
        (["--scheme", "euler"], "--dt"),
        (["--scheme", "euler", "--dt", "0.3"], "must divide"),
        (["--max-memory", "lots"], "not a size"),
        (["--max-memory", "10kB"], "needs about"),
        (["--samples", "many"], "--samples"),
        (["--scheduler", "nonsense://127.0.0.1:1"], "cannot reach a dask scheduler"),
    ],
    ids=str,
)
def test_bad_options_exit_with_2(cli, write, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    status, _, said = cli("run", write(BINDING_FILE), *arguments)
    assert status == 2
    assert re.search(message, said), said


@pytest.mark.slow
def test_a_failed_run_exits_with_1_and_says_what_was_saved(cli, write, tmp_path):
    model = write('species.A.initial = 50\nreactions.grow = "2 A -> 3 A @ 0.02"')
    status, _, said = cli("run", model, "--t-end", 2, "-o", tmp_path / "out.nc")
    assert status == 1
    assert re.search("diverges.*saved in", said)
    assert open_result(tmp_path / "out.nc").sizes["time"] > 10


def test_info_shows_the_factors_of_two_and_of_volume(cli, write):
    text = """
    species = { A = { initial = 6, diffusion = 3 }, B = { count = 1 } }
    reactions.pair = "2 A <-> B @ 0.7, 1"
    grid = { shape = [4], spacing = 0.5 }
    """
    status, shown, _ = cli("info", write(text))
    assert status == 0
    for pattern in (
        r"1.4 \* A \* \(A - 1\)",
        "no factor of a half",
        r"A +3 +12 +Poisson +12",
        r"A \+ 2 B = 20",
        "estimated memory",
    ):
        assert re.search(pattern, shown), shown


def test_help_loads_nothing_heavy():
    code = "import sys, rdsbr.cli; rdsbr.cli.main(['--help']); print({'numpy', 'numba', 'xarray'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.endswith(
        "set()\n"
    )


@pytest.mark.slow
def test_kernels_run_without_a_cache_or_numbas_private_option(write):
    unusable = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    code = f"""
import numba.core.cpu, rdsbr
class Hiding:
    def __getattr__(self, name): raise AttributeError(name)
options, numba.core.cpu.CPUTargetOptions = numba.core.cpu.CPUTargetOptions, Hiding()
from rdsbr.base import numba_internals
numba.core.cpu.CPUTargetOptions = options
result = rdsbr.simulate(rdsbr.load({str(write(BINDING_FILE))!r}), method="mak")
print(numba_internals.KERNEL_OPTIONS, float(result.mean_count.sum()))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | unusable)
    assert "Compiling" in done.stderr
    flags, total = done.stdout.split()
    assert flags == "{}"
    assert float(total) == pytest.approx(float(simulate(load(write(BINDING_FILE)), method="mak").mean_count.sum()))


def test_the_summary_is_for_a_newcomer_unless_asked(cli, write, tmp_path):
    text = """
    species.A = { initial = "10 nM", diffusion = "1 um^2/s" }
    reactions.pair = "2 A -> 0 @ 1e-6 / nM / s"
    grid = { shape = [4], spacing = "1 um", thickness = "1 um" }
    """
    command = ["run", write(text), "--t-end", "1", "-o", tmp_path / "my run.nc"]
    summary = cli(*command)[1]
    for part in (
        "Totals at the end: A 24.09",
        "Concentrations at the end: A 10 nM",
        f"rdsbr plot '{tmp_path}/my run.nc'",
    ):
        assert part in summary
    assert not re.search("nodes|thinning", summary)
    assert "nodes" in cli(*command, "--verbose")[1]


def test_every_example_can_be_copied_and_read(cli, tmp_path):
    names = re.findall(r"(?m)^(\w+)  ", cli("example")[1])
    assert sorted(names) == sorted(path.stem for path in (ROOT / "examples").rglob("*.toml"))
    for name in names:
        assert cli("example", name, tmp_path / name)[0] == 0
        assert load(tmp_path / name / f"{name}.toml").run["t_end"]
    assert sorted(path.name for path in (tmp_path / "rod_enzyme").iterdir()) == ["rod.tif", "rod_enzyme.toml"]


def test_an_example_never_replaces_a_users_file(cli, write, tmp_path):
    mine = write("# mine", "ring.toml")
    status, _, said = cli("example", "ring", tmp_path)
    assert (status, "exists" in said, mine.read_text()) == (2, True, "# mine")
    assert "Did you mean 'ring'" in cli("example", "rign")[2]


def test_the_wheel_carries_every_example():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    carried = project["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    assert carried == {source: f"rdsbr/bundled/{source}" for source in carried}
    for path in [*(ROOT / "examples").rglob("*.toml"), ROOT / "grids"]:
        assert any(path.is_relative_to(ROOT / source) for source in carried), path


def test_no_help_or_message_names_a_file_that_an_install_lacks():
    for path in (ROOT / "rdsbr").rglob("*.py"):
        texts = [node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)]
        assert not [text for text in texts if re.search(r"\b(docs|examples|tests)/\w|README", str(text))], path

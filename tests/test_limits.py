"""Limits on memory and on the size of input end in a short, clear error."""

import resource
import subprocess
import sys
import tomllib

import psutil
import pytest

from rdsbr import InputError, Model, RunError, load, simulate
from rdsbr.base import limits
from rdsbr.base.machine import free_memory
from rdsbr.readers import models
from rdsbr.workflows import request

DECAY = '[species]\nA = { initial = 1 }\n[reactions]\ndecay = "A -> 0 @ 1"\n[run]\nt_end = 1\nmethod = "mak"\n'
LONG_SUM = "1+" * limits.EXPRESSION_CHARACTERS + "1"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")


@linux_only
@pytest.mark.parametrize(("kind", "measure"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")])
def test_ulimit_counts_as_a_memory_limit(kind, measure):
    usual = resource.getrlimit(kind)
    used = getattr(psutil.Process().memory_info(), measure)
    room = max(2 * 10**8, used // 10)
    resource.setrlimit(kind, (used + room, usual[1]))
    try:
        free = free_memory()
    finally:
        resource.setrlimit(kind, usual)
    assert free == pytest.approx(room, rel=0.1)


@linux_only
def test_a_library_that_does_not_fit_under_ulimit_gives_no_traceback(write):
    limit = 12 * 10**7
    done = subprocess.run(
        [sys.executable, "-m", "rdsbr", "run", write(DECAY)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (limit // 2, limit)),
    )
    assert done.returncode == 1
    assert done.stderr.startswith("Error: the process ran out of memory. Raise the limit of 60 MB that 'ulimit -v'")


def raising(error):
    def call(*arguments, **keywords):
        raise error

    return call


@pytest.mark.parametrize(("error", "message"), [(MemoryError(), "ran out of memory"), (EOFError(), "ended too soon")])
def test_the_command_line_names_the_true_cause(cli, write, monkeypatch, error, message):
    monkeypatch.setattr(models, "load", raising(error))
    status, _, errors = cli("run", write(DECAY))
    assert status == 1
    assert message in errors
    assert "Interrupted" not in errors


def test_simulate_reports_a_lack_of_memory_outside_the_solver(write, monkeypatch):
    monkeypatch.setattr(request, "build_system", raising(MemoryError()))
    with pytest.raises(RunError, match="ran out of memory"):
        simulate(load(write(DECAY)))


@pytest.mark.parametrize("quotes", ['""', "''", ('"""\n', '"""'), ("'''\n", "'''"), ("", "")], ids=str)
def test_a_huge_value_is_refused_before_the_file_is_parsed(write, monkeypatch, quotes):
    monkeypatch.setattr(tomllib, "loads", None)
    with pytest.raises(InputError, match="line 10: the expression .k = .*characters") as caught:
        load(write(f"{DECAY}# it's \"odd\n[parameters]\nk = {quotes[0]}{LONG_SUM}{quotes[1]}\n"))
    assert len(str(caught.value)) < 400


def test_a_long_comment_is_no_expression(write):
    assert list(load(write(f"# '{LONG_SUM}\n{DECAY}")).species) == ["A"]


@pytest.mark.parametrize(
    "arguments",
    [
        {"reactions": [f"A -> 0 @ {LONG_SUM}"]},
        {"reactions": [f"A -> {LONG_SUM.replace('1', 'A')} @ 1"]},
        {"parameters": {"k": LONG_SUM}},
        {"outputs": {"all": LONG_SUM}},
        {"events": {"dose": {"when": f"A > {LONG_SUM}", "add": {"A": 1}}}},
        {"events": {"dose": {"at": 0.5, "set": {"A": LONG_SUM}}}},
    ],
    ids=["rate", "equation", "parameter", "output", "trigger", "assignment"],
)
def test_a_huge_expression_is_refused_by_its_length(arguments):
    with pytest.raises(InputError, match="characters, and the limit is") as caught:
        simulate(Model({"A": {}}, **arguments), t_end=1)
    assert len(str(caught.value)) < 400


def test_a_long_name_is_not_printed_whole():
    with pytest.raises(InputError, match="(?s)unknown species.*Choose from: A") as caught:
        simulate(Model({"A": {}}, ["A -> " + "B" * 50_000 + " @ 1"]), t_end=1)
    assert len(str(caught.value)) < 1000


@pytest.mark.parametrize("terms", ["<cn>1</cn>" * 250_000, f"<ci>{'k' * len(LONG_SUM)}</ci>"], ids=["terms", "name"])
def test_a_huge_formula_is_refused_before_libsbml_reads_it(write, monkeypatch, terms):
    monkeypatch.setattr("libsbml.readSBMLFromString", None)
    with pytest.raises(InputError, match="the expression in line 2 is too large"):
        load(write(f"<sbml>\n<math><apply><plus/>{terms}</apply></math></sbml>", "model.xml"))

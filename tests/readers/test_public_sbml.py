"""These tests compare SBML files that others wrote with the stochastic test suite and with libRoadRunner."""

import json
import tarfile

import numpy as np
import pandas
import pytest
from support import SHARED, needs_shared

from rdsbr import InputError, load, simulate

pytestmark = [needs_shared, pytest.mark.slow]
SUITE = sorted((SHARED / "sbml" / "dsmts").glob("*/*.xml"))
PUBLIC = sorted((SHARED / "sbml" / "models").glob("*.xml"))
MANY_MOLECULES = ("00005", "00023")
SLOW_IN_THE_CENSUS = ("451", "723")


def suite_case(path, method, **options):
    """Yield our means and standard deviations of each species, and the suite's, at the times where it has a spread."""
    table = pandas.read_csv(path.with_name(f"{path.parent.name}-results.csv"), index_col=0)
    result = simulate(load(path), method=method, t_end=table.index[-1], samples=len(table), **options)
    for name in [column[:-5] for column in table if column.endswith("-mean")]:
        ours = result.sel(species=name)
        columns = np.array([ours.mean_count, np.sqrt(ours.variance), table[f"{name}-mean"], table[f"{name}-sd"]])
        fixed = columns[3] == 0
        np.testing.assert_allclose(columns[0, fixed], columns[2, fixed], atol=1e-6)
        yield columns[:, ~fixed]


@pytest.mark.parametrize("path", SUITE, ids=lambda path: path.stem)
def test_ssa_passes_the_stochastic_suite_by_its_own_statistics(path):
    """Check that the suite's statistic Z is within 3, and Y within 5. It expects a few points outside by chance."""
    runs = 250 if path.parent.name in MANY_MOLECULES else 1000
    for mean, deviation, true_mean, true_deviation in suite_case(path, "ssa", runs=runs, seed=1):
        z = np.sqrt(runs) * (mean - true_mean) / true_deviation
        y = np.sqrt(runs / 2) * ((deviation**2 + (mean - true_mean) ** 2) / true_deviation**2 - 1)
        assert (abs(z) > 3).sum() <= 3
        assert (abs(y) > 5).sum() <= 3


@pytest.mark.parametrize("method", ["auto", "cme"])
@pytest.mark.parametrize("path", [path for path in SUITE if "l3" in path.stem], ids=lambda path: path.stem)
def test_the_solvers_match_the_stochastic_suite(path, method):
    if method == "cme" and path.parent.name in MANY_MOLECULES:
        pytest.skip("its 10,000 molecules take the master equation too long for a test")
    closed = method == "auto" and path.parent.name in ("00030", "00032")
    for mean, deviation, true_mean, true_deviation in suite_case(path, method):
        np.testing.assert_allclose(mean, true_mean, atol=(2e-3 if closed else 2e-4) * true_mean.max(initial=0))
        bound = (0.02 if closed else 2e-4) * true_deviation.max(initial=0)
        np.testing.assert_allclose(deviation, true_deviation, atol=bound)


@pytest.mark.parametrize("path", PUBLIC, ids=lambda path: path.stem)
def test_public_models_run(path):
    assert np.isfinite(simulate(load(path), t_end=10, runs=20).variance).all()


@pytest.mark.parametrize("path", PUBLIC, ids=lambda path: path.stem)
def test_the_rate_equations_agree_with_roadrunner(path):
    runner = pytest.importorskip("roadrunner", reason="libRoadRunner comes with the extra 'benchmarks'").RoadRunner(
        str(path)
    )
    names, amounts = runner.model.getFloatingSpeciesIds(), runner.model.getFloatingSpeciesAmounts()
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = (
        1e-10,
        1e-12 * min(amounts[amounts > 0].min(), 1),
    )
    runner.integrator.maximum_num_steps = 10**6
    theirs = np.array(runner.simulate(0, 20, 51, names))
    ours = simulate(load(path), method="mak", t_end=20).mean_count.sel(species=names).values
    assert (abs(ours * theirs[0].sum() / ours[0].sum() - theirs) <= 1e-4 * abs(theirs).max(axis=0)).all()


def test_most_of_the_census_loads_and_none_is_misread(tmp_path):
    with tarfile.open(SHARED / "sbml" / "census.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    references = json.loads((tmp_path / "expected.json").read_text())
    loaded = 0
    for path in sorted(tmp_path.glob("*.xml")):
        try:
            model = load(path)
        except InputError:
            continue
        loaded += 1
        if path.stem in references and not path.stem.endswith(SLOW_IN_THE_CENSUS):
            counts = simulate(model, method="mak", t_end=10, samples=8).mean_count
            for name, amounts in references[path.stem].items():
                ours, peak = counts.sel(species=name).values, abs(np.array(amounts)).max()
                if abs(ours).max() > 0.01:
                    assert abs(ours / molecules_per_unit(abs(ours).max() / peak) - amounts).max() < 1e-3 * peak, path
    assert loaded >= 82


def molecules_per_unit(ratio):
    """Return the number of molecules in the unit nearest to `ratio`: a molecule, or a mole with any prefix."""
    units = np.array([1, *(6.02214076 * 10.0 ** np.arange(0, 27))])
    return units[abs(np.log(units / ratio)).argmin()]


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("reversible_exact.xml", {"t_end": 5, "method": "cme"}, {"X": 2.313}),
        ("size_by_rule.toml", {"method": "mak"}, {"A": 2.222}),
        ("unit_flip.xml", {"set": {"dose": 2.5}}, {"A": 0.9197}),
        ("rem_negative.xml", {"t_end": 4}, {"M": 0}),
        ("falling_mak.xml", {"t_end": 5, "method": "mak"}, {"X": 1.0045}),
        ("logistic_k1.xml", {"t_end": 10, "method": "mak"}, {"X": 1.00002}),
        ("logistic_irreversible.xml", {"t_end": 3, "method": "mak"}, {"X": 69.06}),
        ("false_blowup.xml", {"t_end": 10, "method": "mak"}, {"C": 68921, "I": 26079, "J": 12577}),
        ("guarded_piecewise.xml", {"t_end": 5}, {"M": 5.333}),
        ("layout_l2.xml", {}, {"A": 3.679}),
        ("infinite_output.xml", {}, {"A": 3.679}),
        ("ratio_rule.xml", {}, {"A": 3.679}),
        ("long_sum.xml", {}, {"total": 200}),
        ("local_parameter.xml", {"set": {"k": 2}}, {"A": 1.353}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_awkward_files(name, options, expected):
    result = simulate(load(SHARED / "inputs" / "sbml" / name), **{"t_end": 1, "samples": 2} | options)
    for species, value in expected.items():
        np.testing.assert_allclose(result.mean_count.sel(species=species)[-1], value, rtol=3e-4, atol=1e-9)


def test_a_variance_below_round_off_is_named():
    result = simulate(load(SHARED / "inputs" / "sbml" / "variance_lost.xml"), t_end=1)
    assert "round-off" in result.notes

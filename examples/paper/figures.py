"""Redraws the numerical figures of Harsh and Sollich (2023), and prints the numbers behind their claims.

python examples/paper/figures.py [FOLDER] [NAME ...]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from networks import NETWORKS, deviation, epsilon, model, solve

import rdsbr

STYLE = {
    "cme": {"color": "0.6", "lw": 3.5},
    "mak": {"color": "#D55E00", "ls": "-."},
    "one-loop": {"color": "#E69F00", "ls": ":"},
    "br": {"color": "#CC79A7", "ls": "--"},
    "normal": {"color": "#000000", "ls": ":"},
    "emre": {"color": "#009E73", "ls": "--"},
    "lna": {"color": "#009E73", "ls": "--"},
    "sbr-s": {"color": "#56B4E9"},
    "sbr-m": {"color": "#0072B2"},
}
SPECIES_COLOURS = {"A": "#0072B2", "B": "#E69F00", "C": "#009E73"}
SOURCES = {"coagulation": (1.6, 1.2, 0.8, 0.4), "binding": (0.8, 0.6, 0.4, 0.2)}


def closures(name):
    return ["mak", "one-loop", "br", "normal", "emre", *["sbr-s"] * (name == "binding"), "sbr-m"]


def panels(rows, columns, **options):
    figure = Figure(figsize=(min(4.5 * columns, 11), 3.3 * rows if rows < 3 else 2.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def line(axes, x, y, method, labelled=True):
    axes.plot(x, y, label=method if labelled else None, **STYLE[method])


def shades(values):
    return zip(values, colormaps["viridis"](np.linspace(0, 0.9, len(values))), strict=True)


def report(title, figures):
    print(f"{title}: " + ", ".join(f"{key} {value:.2g}" for key, value in figures.items()), flush=True)


def gillespie():
    figure, (whole, close) = panels(1, 2)
    exact, options = (solve("coagulation", "cme").isel(species=0), {"method": "ssa", "t_end": 2, "samples": 101})
    sampled = rdsbr.simulate(model("coagulation"), runs=10**6, trajectories=2, seed=1, **options).isel(species=0)
    for axes, spread, label in (
        (whole, np.sqrt(sampled.variance), "sd"),
        (close, sampled.standard_error, "standard error"),
    ):
        axes.fill_between(
            sampled.time, sampled.mean_count - spread, sampled.mean_count + spread, alpha=0.2, label=f"± {label}"
        )
        axes.plot(sampled.time, sampled.mean_count, label="mean of 10⁶ runs")
        axes.plot(exact.time, exact.mean_count, "k-.", label="cme")
        axes.set(xlabel="time", ylabel="molecules of A")
    for run, colour in zip(sampled.trajectory, ("#D55E00", "#009E73"), strict=True):
        whole.step(sampled.time, run, "--", color=colour, lw=0.8, label=f"run {int(run.run)}")
    whole.set_ylim(-0.1, 3.8)
    close.set(xlim=(0.8, 1), ylim=(0.768, 0.805))
    report(
        "Gillespie",
        {
            "largest gap in standard errors": float(
                abs((sampled.mean_count - exact.mean_count) / sampled.standard_error).max()
            )
        },
    )
    return figure


def time_course(name):
    figure, (left, right) = panels(1, 2)
    for method in ["cme", "mak", "sbr-m"] if name == "binding" else ["cme", *closures(name)]:
        result = solve(name, method)
        for index in range(result.sizes["species"]):
            line(left, result.time, result.mean_count[:, index], method, index == 0)
    for method in closures(name):
        error = deviation(name, method)
        line(
            right, error.time, abs(error).mean("species").where(error.time > 0) if name == "binding" else error, method
        )
    left.set(xlabel="time", ylabel="mean molecules")
    right.set(xlabel="time", ylabel="relative deviation from cme")
    if name == "binding":
        right.set(yscale="log", ylim=(1e-6, 0.1), ylabel="|relative deviation|, mean of species")
        for species, value in zip("ABC", solve(name, "cme").mean_count[15].values, strict=True):
            left.annotate(species, (0.15, value + 0.04))
    elif name == "branching":
        left.set_ylim(0.9, 1.36), right.set_ylim(-0.05, 0.05)
    report(f"epsilon, {name}", {method: epsilon(name, method) for method in closures(name)})
    return figure


def sweep(name):
    """The duration shrinks as 1 / k3, in 1000 steps. Below k3 = 0.01 such steps would be unstable."""
    figure, (left, right) = panels(1, 2)
    rates, span = (
        10.0 ** np.arange(-2, 4 if name == "coagulation" else 3),
        2 if name == "binding" else NETWORKS[name][2],
    )
    for k3, colour in shades(rates):
        exact = solve(name, "cme", k3, span / k3)
        for index, dashes in zip(range(exact.sizes["species"]), ("-", "--", ":"), strict=False):
            left.plot(
                k3 * exact.time,
                exact.mean_count[:, index],
                dashes,
                color=colour,
                label=None if index else f"k3 = {k3:g}",
            )
    for method in closures(name):
        errors = [epsilon(name, method, k3, span / k3) for k3 in rates]
        right.loglog(rates, errors, "o", ms=3, label=method, **{"ls": "-"} | STYLE[method])
        report(f"sweep, {name}, {method}", {f"{k3:g}:": error for k3, error in zip(rates, errors, strict=True)})
    left.set(xlabel="k3 × time", ylabel="mean from cme" + " (A —, B - -, C ···)" * (name == "binding"))
    right.set(xlabel="k3", ylabel="ε")
    if name == "binding":
        left.set_ylim(-0.3, 2.05)  # room for the legend
    return figure


def variances():
    figure, (left, right) = panels(1, 2)
    exact, sbr = solve("coagulation", "cme"), solve("coagulation", "sbr-m")
    curves = {method: solve("coagulation", method).variance for method in ("cme", "mak", "lna", "sbr-m")}
    for offset, (method, variance) in enumerate(curves.items()):
        line(left, exact.time, variance, method)
        mean = solve("coagulation", method).mean_count[25::35, 0]
        if method != "lna":
            right.errorbar(
                mean.time + 0.04 * offset,
                mean,
                np.sqrt(variance[25::35, 0]) / 2,
                fmt="o",
                color=STYLE[method]["color"],
                label=method,
            )
    left.plot(
        sbr.time, sbr.mean_count, ":", color=STYLE["sbr-m"]["color"], label="sbr-m as in the paper: variance = mean"
    )
    left.set(xlabel="time", ylabel="variance")
    right.set(xlabel="time", ylabel="mean ± sd / 2")
    curves = curves | {"paper's sbr": sbr.mean_count}
    report(
        "variance error",
        {key: float(abs(value / exact.variance - 1).mean()) for key, value in curves.items() if key != "cme"},
    )
    return figure


def lagged(name, method, start, species="A", added="A", variable="response"):
    values = solve(name, method, sources=SOURCES[name])[variable].sel(species=species, source_species=added)
    values = values.sel(source_time=start, method="nearest").sel(time=slice(start - 1e-9, None))
    return values.time.values - start, values.values / (values.values[0] if variable != "response" else 1)


def responses():
    figure, row = panels(1, 3, sharey=True)
    for axes, method in zip(row, ("cme", "mak", "sbr-m"), strict=True):
        for start, colour in shades(SOURCES["coagulation"]):
            axes.semilogy(*lagged("coagulation", method, start), color=colour, label=f"from t = {start}")
        axes.set(xlabel="lag", ylabel="response", title=method)
    return figure


def correlators():
    figure, row = panels(1, 4, sharey=True)
    for axes, start in zip(row, SOURCES["coagulation"], strict=True):
        for method in ("cme", "mak", "lna", "sbr-m"):
            line(axes, *lagged("coagulation", method, start), method, axes is row[0])
        for method, colour in (("cme", "black"), ("sbr-m", STYLE["sbr-m"]["color"])):
            label = f"{method} correlator" if axes is row[0] else None
            axes.plot(
                *lagged("coagulation", method, start, variable="two_time_covariance"), ":", color=colour, label=label
            )
        axes.set(xlabel="lag", title=f"from t = {start}")
    row[0].set_ylabel("response, or normalised correlator")
    for variable in ("response", "two_time_covariance"):
        curves = {
            method: lagged("coagulation", method, 0.4, variable=variable)[1]
            for method in ("cme", "mak", "lna", "sbr-m")
        }
        report(f"largest gap in {variable}", {key: abs(value - curves["cme"]).max() for key, value in curves.items()})
    return figure


def single_responses():
    figure, grid = panels(3, 4, sharey=True, sharex="col")
    gaps = dict.fromkeys(("cme", "mak", "lna", "sbr-s"), 0.0)
    for row, species in zip(grid, "ABC", strict=True):
        for axes, start in zip(row, SOURCES["binding"], strict=True):
            for method in gaps:
                lag, values = lagged("binding", method, start, species, species)
                line(axes, lag, values, method, axes is grid[0, 0])
                gaps[method] = max(
                    gaps[method], abs(values - lagged("binding", "cme", start, species, species)[1]).max()
                )
            axes.set(title=f"R_{species}{species} from t = {start}", xlabel="lag" if species == "C" else "")
        row[0].set_ylabel("response")
    report("largest gap in single responses", gaps)
    return figure


def mixed_responses():
    figure, grid = panels(3, 4, sharey="row", sharex="col")
    gaps, dashes = (
        dict.fromkeys(("cme", "lna", "sbr-m"), 0.0),
        {"cme": {"lw": 4, "alpha": 0.3}, "lna": {"ls": ":"}, "sbr-m": {}},
    )
    for row, pairs in zip(grid, (("AA", "BB", "CC"), ("AB", "BA", "BC"), ("CA", "CB", "AC")), strict=True):
        for axes, start in zip(row, SOURCES["binding"], strict=True):
            for pair, colour in zip(pairs, SPECIES_COLOURS.values(), strict=True):
                for method in gaps:
                    lag, values = lagged("binding", method, start, *pair)
                    label = f"R_{pair}" if method == "sbr-m" and axes is row[0] else None
                    axes.plot(lag, values, color=colour, label=label, **dashes[method])
                    gaps[method] = max(gaps[method], abs(values - lagged("binding", "cme", start, *pair)[1]).max())
            axes.set(
                title=f"from t = {start}" if row is grid[0] or "AA" in pairs else "",
                xlabel="lag" if "CA" in pairs else "",
            )
        row[0].set_ylabel("response")
    figure.suptitle("wide: cme; solid: sbr-m; dotted: lna")
    report("largest gap in all responses", gaps)
    return figure


def step_sizes():
    figure, row = panels(1, 2)
    for axes, k3 in zip(row, (1, 10), strict=True):
        for steps, colour in shades((100, 200, 500, 1000, None)):
            error = abs(deviation("coagulation", "sbr-m", k3, 2 / k3, steps))
            axes.plot(error.time, error, color=colour, label=f"Δt = {2 / k3 / steps:g}" if steps else "Δt → 0")
            report(f"steps, k3 = {k3}, {steps}", {"early": float(error[10, 0]), "last": float(error[-1, 0])})
        axes.set(xlabel="time", ylabel="|relative deviation| of sbr-m", title=f"k3 = {k3}")
    return figure


def one_loop():
    figure, (left, right) = panels(1, 2)
    for k3, colour in shades((0.1, 1, 10, 100)):
        result, exact = (
            solve("coagulation", "one-loop", k3, 2 / k3, sources=(0,)),
            solve("coagulation", "cme", k3, 2 / k3),
        )
        left.plot(k3 * result.time, result.mean_count, color=colour, label=f"k3 = {k3}")
        left.plot(k3 * exact.time, exact.mean_count, ":", color=colour)
        right.plot(k3 * result.time, result.response.squeeze(), color=colour)
    left.set(xlabel="k3 × time", ylabel="mean: one-loop —, cme ···", ylim=(0, 3))
    right.set(xlabel="k3 × time", ylabel="bare response from t = 0")
    return figure


def long_times():
    figure, grid = panels(2, 2)
    for (top, bottom), k3 in zip(grid.T, (10, 100), strict=True):
        options = {"t_end": 2.5, "samples": 1251, "tol": 1e-4}
        exact, sbr = (
            rdsbr.simulate(model("coagulation", k3), method=name, **options).mean_count[:, 0]
            for name in ("cme", "sbr-m")
        )
        line(top, sbr.time, sbr / exact - 1, "sbr-m", labelled=False)
        line(bottom, exact.time[1:], exact[1:], "cme")
        line(bottom, sbr.time[1:], sbr[1:], "sbr-m")
        top.set(xlabel="time", ylabel="relative deviation of sbr-m", title=f"k3 = {k3}")
        bottom.set(xlabel="time", ylabel="mean molecules", xscale="log")
        report(
            f"long times, k3 = {k3}",
            {f"t = {t:g}:": float((sbr / exact - 1).sel(time=t, method="nearest")) for t in (1 / k3, 1, 2, 2.5)},
        )
    return figure


FIGURES = {
    "gillespie": gillespie,
    **{f"{name}-course": lambda name=name: time_course(name) for name in NETWORKS},
    **{f"{name}-sweep": lambda name=name: sweep(name) for name in NETWORKS},
    "variances": variances,
    "responses": responses,
    "correlators": correlators,
    "single-responses": single_responses,
    "mixed-responses": mixed_responses,
    "step-sizes": step_sizes,
    "one-loop": one_loop,
    "long-times": long_times,
}

if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output/paper")
    folder.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or FIGURES:
        picture = FIGURES[name]()
        for axes in picture.axes:
            if axes.get_legend_handles_labels()[0]:
                axes.legend(frameon=False, fontsize=8)
        picture.savefig(folder / f"{name}.png", dpi=80)

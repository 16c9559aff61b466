"""Defines the command line. Heavy imports wait until a command needs them."""

import atexit
import gc
import io
import logging
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from . import __version__
from .base.errors import InputError, RdsbrWarning, RunError
from .base.machine import conserve_address_space
from .base.memory import reporting_out_of_memory

Decorator = Callable[[Any], Any]
_METHODS = "auto (default), sbr-m, kirkwood, pair, mak, guided, ssa, cme, sbr-s, br, one-loop, lna, emre or normal."


def _together(*decorators: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def _flag(name: str, text: str) -> Decorator:
    return click.option(name, is_flag=True, default=None, help=text)


_model_options = _together(
    click.argument("model"),
    click.option("--method", metavar="NAME", help=_METHODS),
    click.option("--t-end", metavar="TIME", help="End of the run, such as 10 or '2 min'."),
    click.option("--samples", type=int, help="Output times, both ends included. [51]"),
    click.option(
        "--set", "settings", metavar="NAME=VALUE", multiple=True, help="Override a parameter; may be repeated."
    ),
    click.option(
        "--tol", type=float, help="Relative numerical error of the means. [1e-5; on a grid 1e-3, or 5e-3 if stiff]"
    ),
    click.option("--radius", type=int, help="Window radius in hops. [automatic]"),
    click.option("--self-energy", metavar="local|full", help="Spatial form of SBR's self-energy. [local]"),
    click.option("--scheme", metavar="adaptive|euler", help="'euler' is the paper's scheme, and needs --dt."),
    click.option("--dt", metavar="TIME", help="The step of --scheme euler."),
    _flag("--well-mixed", "Collapse the grid to one compartment of the same volume."),
    click.option("--substance", metavar="UNIT", help="SBML: the unit of its amounts, such as molecule or nmol."),
    _flag("--poisson", "SBML: initial amounts are Poisson means, not exact counts."),
    click.option("--max-steps", type=int, help="The most steps that SBR may take. [20000]"),
    click.option("--max-memory", metavar="SIZE", help="Such as 8GB. [what is available]"),
)
_sampling_options = _together(
    click.option("--runs", type=int, help="For guided and ssa. [10000]"),
    click.option("--accuracy", metavar="ERROR", help="Such as 1%: test the closure, and sample if it is further off."),
    click.option("--trajectories", type=int, metavar="N", help="Also save this many single runs."),
    click.option(
        "--budget", type=float, metavar="SECONDS", help="The time that sampling may take under auto or --accuracy. [60]"
    ),
)
_compute_options = _together(
    click.option("--seed", type=int, help="For sampling. [generated, and saved in the result]"),
    click.option("--threads", type=int, help="Threads in each process. [all cores]"),
    click.option("--workers", type=int, help="Start a local dask cluster of this many processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Use an existing dask cluster."),
    click.option("--regions", type=int, help="Parts to cut the grid into. [one for each thread]"),
    click.option("--progress/--no-progress", default=True, help="Show a bar on long runs."),
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="rdsbr")
def commands() -> None:
    """Simulate low-copy reaction-diffusion. MODEL is a .toml model file, or SBML.

    To begin: rdsbr example ring; rdsbr run ring.toml -o ring.nc; rdsbr plot ring.nc
    """


def _load(options: dict[str, Any]) -> Any:
    """Read the model, and take the options that belong to its reader out of `options`."""
    from .readers.models import load
    from .workflows.request import with_values

    values = {}
    for setting in options.pop("settings"):
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting}: write it as NAME=VALUE.")
        values[name.strip()] = value
    model = load(options.pop("model"), substance=options.pop("substance"), poisson=options.pop("poisson"))
    return with_values(model, values)


def _tell(kind: str, messages: list[str]) -> None:
    for message in messages:
        click.echo(f"{kind}: {message}", err=True)


def _tell_notes(model: Any) -> list[str]:
    from .model.model import origin_of

    _tell("Note", origin_of(model).notes)
    return origin_of(model).notes


@contextmanager
def _telling_warnings() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RdsbrWarning)
        yield
    _tell("Warning", [str(warning.message) for warning in caught])


def _next_step(output: Path | None) -> str:
    if output is None:
        return "Nothing was saved. Pass -o result.nc to keep the result, and draw it with: rdsbr plot result.nc"
    if output.suffix.lower() not in (".nc", ".zarr"):
        return f"Saved to {output}."
    return f"Saved to {output}. Draw it with: rdsbr plot {shlex.quote(str(output))}"


@commands.command()
@click.argument("name", required=False)
@click.argument("folder", type=Path, default=".")
def example(name: str | None, folder: Path) -> None:
    """List the example models, or copy one into FOLDER."""
    from .workflows.examples import copy_example, list_examples

    if name is None:
        for known, description in list_examples():
            click.echo(f"{known:17}{description}")
        click.echo("\nCopy one with: rdsbr example NAME [FOLDER]")
        return
    paths = copy_example(name, folder)
    click.echo(f"Wrote {', '.join(map(str, paths))}.")
    click.echo(f"Run it with: rdsbr run {shlex.quote(str(paths[0]))} -o {paths[0].stem}.nc")


@commands.command()
@click.option("-o", "--output", type=Path, metavar="FILE", help="Write .nc, .zarr, .csv, or .pvd for ParaView.")
@_model_options
@click.option(
    "--response-from", metavar="T[,T...]", help="Also save responses and two-time covariances from these times."
)
@_sampling_options
@_compute_options
@click.option("--checkpoint", metavar="DIR", help="Save progress there, and resume from it.")
@click.option("--checkpoint-every", type=float, metavar="SECONDS", help="[300]")
@click.option("-v", "--verbose", is_flag=True, help="Add the solver's own figures to the summary.")
def run(output: Path | None, progress: bool, verbose: bool, **options: Any) -> None:
    """Solve a model, and print a summary. Exit 4: the budget did not suffice for --accuracy."""
    from .workflows.simulation import contents_of, prepare
    from .workflows.summary import summarise

    model = _load(options)
    notes = _tell_notes(model)
    contents = contents_of(prepare(model, progress=progress, **options), output)
    _tell("Note", contents.attributes["notes"].splitlines()[len(notes) :])
    _tell("Warning", contents.attributes["warnings"].splitlines())
    click.echo(summarise(contents, verbose))
    click.echo(_next_step(output))
    if not contents.attributes.get("accuracy_met", True):
        sys.exit(4)


@commands.command()
@_model_options
@click.option("--threshold", default="2%", metavar="ERROR", help="The acceptable error, as 2% or 0.02. [2%]")
@click.option("--variance-threshold", metavar="ERROR", help="Let variances count in the verdict, with this limit.")
@click.option("--runs", type=int, help="The most runs to make. [as many as the budget allows]")
@click.option("--budget", type=float, default=30.0, metavar="SECONDS", help="Time for the exact method. [30]")
@_compute_options
def check(**options: Any) -> None:
    """Compare a method with an exact one. Exit 0: within the threshold; 3: off; 4: not enough samples."""
    from .workflows import checking

    model = _load(options)
    _tell_notes(model)
    outcome = checking.check(model, **options)
    click.echo(outcome)
    sys.exit({"within": 0, "off": 3, "undecided": 4}[outcome.verdict])


@commands.command()
@_model_options
@_sampling_options
@click.option("--threads", type=int, help="For the estimates. [all cores]")
def info(**options: Any) -> None:
    """Print a model as it was understood, and what each method would cost."""
    from .model.model import scope_of
    from .workflows.describe import describe_model
    from .workflows.planning import require_method_applies
    from .workflows.request import read_request

    model = _load(options)
    has_end = options["t_end"] is not None or "t_end" in model.run
    if not has_end:
        options["t_end"] = "1 s" if scope_of(model).used_units else 1
    request = read_request(model, options)
    require_method_applies(request)
    click.echo(describe_model(request, has_end))


@commands.command()
@click.argument("results", nargs=-1, required=True, metavar="RESULT...|MODEL")
@click.option(
    "-o",
    "--output",
    type=Path,
    metavar="FILE",
    help=".png, .pdf, .svg, or .gif to animate. [RESULT.png, or MODEL-geometry.png]",
)
@click.option(
    "--kind", default="auto", help="auto, course, totals, profile, kymograph, map, slices, graph or response."
)
@click.option("--quantity", default="mean", help="mean, variance, fano or concentration.")
@click.option("--species", metavar="A[,B...]", help="Or names of totals. [the first six]")
@click.option("--run", metavar="N[,N...]", help="Draw these single runs of --trajectories, counted from 0.")
@click.option("--time", type=float, help="The nearest saved time is shown. [the last]")
def plot(results: tuple[str, ...], output: Path | None, species: str | None, run: str | None, **choices: Any) -> None:
    """Draw a result, or compare several. For a model, draw its geometry and its start."""
    from .plotting import dispatch
    from .readers.models import MODEL_READERS

    try:
        choices["run"] = None if run is None else [int(number) for number in run.split(",")]
    except ValueError:
        raise InputError(f"--run {run}: write it like 0, or 0,1,2.") from None
    first = Path(results[0])
    is_model = first.suffix.lower() in MODEL_READERS  # Its mask may well be called MODEL.png.
    output = output or first.with_name(f"{first.stem}-geometry.png" if is_model else f"{first.stem}.png")
    names = [name.strip() for name in species.split(",")] if species else species
    with _telling_warnings():
        dispatch.plot(list(results), output=output, species=names, **choices)
    click.echo(f"Saved to {output}.")


@commands.command()
@click.argument("result")
@click.option("-o", "--output", required=True, metavar="FILE", help=".pvd for ParaView, .csv, .nc or .zarr.")
def export(result: str, output: str) -> None:
    """Write a result in another format."""
    from .results.files import open_result, save_result

    with _telling_warnings():
        save_result(open_result(result), output)
    click.echo(f"Saved to {output}.")


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and turn errors into messages.

    The exit status is 1 for a failed run, 2 for bad input, 3 or 4 from `check` and --accuracy, and 130 after a signal.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads would spin beside ours.
    gc.set_threshold(100_000)  # numba makes many lasting objects as it loads, which collecting only slows.
    atexit.register(gc.freeze)  # Collecting at the exit would be wasted too.
    conserve_address_space()
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # A file's name may not suit the terminal's encoding.
    logger = logging.getLogger("rdsbr")
    logger.handlers = [logging.StreamHandler()]
    logger.level = logging.INFO
    logger.propagate = False
    try:
        with warnings.catch_warnings(action="ignore"), reporting_out_of_memory():  # Ours are printed from the result.
            commands(arguments, "rdsbr", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(2)
    except (InputError, RunError) as error:
        _tell("Error", [" ".join([str(error), *getattr(error, "__notes__", [])])])
        sys.exit(2 if isinstance(error, InputError) else 1)
    except click.Abort as error:
        if isinstance(error.__cause__, EOFError):  # click takes that for a user's Ctrl-D.
            cause = f"a file or a connection ended too soon (EOFError: {error.__cause__})"
            _tell("Error", [f"{cause}. Check that the input files are whole, and run again."])
            sys.exit(1)
        _tell("Interrupted", [" ".join(getattr(error.__cause__, "__notes__", ["Nothing was saved."]))])
        sys.exit(130)

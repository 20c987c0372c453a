"""The ``qpat`` command. A subcommand loads the solvers only once its arguments are read."""

import atexit
import gc
import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from qpat_fem import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Case = Annotated[Path, typer.Argument(metavar="CASE.toml", help="The case file.")]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The result folder.")]
Data = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Take the data from this folder of qpat simulate."),
]
Groups = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="N",
        help="Groups of ranks that share out the images. By default as many as fit in memory.",
    ),
]
NoPlots = Annotated[bool, typer.Option("--no-plots", help="Skip the figures.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"qpat {__version__}")
        raise typer.Exit


@app.callback()
def qpat(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Quantitative photoacoustic tomography with the radiative transport equation.

    Every command also runs as: mpirun -n N qpat ...

    Exit status: 0 done, 2 bad input, 1 not converged or failed.
    """


@app.command()
def demo(
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="By default a new folder qpat-demo."),
    ] = None,
    no_plots: NoPlots = False,
    overwrite: Overwrite = False,
) -> None:
    """Reconstruct a slice of a rod from noisy Monte Carlo data."""
    _run("demo", output, plots=not no_plots, overwrite=overwrite)


@app.command()
def check(
    case: Case,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="DIR",
            help="Where the figure goes; by default beside the case.",
        ),
    ] = None,
    data: Data = None,
    groups: Groups = None,
    no_plots: NoPlots = False,
) -> None:
    """Print and draw a case as it is understood."""
    _run("check", case, output, data=data, groups=groups, plots=not no_plots)


@app.command()
def simulate(
    case: Case,
    output: Output,
    groups: Groups = None,
    no_plots: NoPlots = False,
    overwrite: Overwrite = False,
) -> None:
    """Compute the fluence and the initial pressure."""
    _run("simulate", case, output, groups=groups, plots=not no_plots, overwrite=overwrite)


@app.command()
def reconstruct(
    case: Case,
    output: Output,
    data: Data = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the checkpoint in the result folder.")
    ] = False,
    groups: Groups = None,
    no_plots: NoPlots = False,
    overwrite: Overwrite = False,
) -> None:
    """Recover the unknowns from pressure images or time series."""
    _run(
        "reconstruct",
        case,
        output,
        data=data,
        resume=resume,
        groups=groups,
        plots=not no_plots,
        overwrite=overwrite,
    )


@app.command()
def image(
    case: Case, output: Output, no_plots: NoPlots = False, overwrite: Overwrite = False
) -> None:
    """Find the initial pressure from time series, and propose the body's outline."""
    _run("image", case, output, plots=not no_plots, overwrite=overwrite)


@app.command()
def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    show: Annotated[
        bool, typer.Option("--show", help="Open an interactive window, with slice planes in 3D.")
    ] = False,
) -> None:
    """Draw the figures of a result folder again."""
    _run("plot", folder, show=show)


@contextmanager
def _loading() -> Iterator[None]:
    """Keep the garbage collector away from what the libraries create when they are first loaded.

    Those objects live as long as the process, and searching them again and again takes a tenth of
    a short run.
    """
    if "numba" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        atexit.register(gc.freeze)  # Nor need the exit search what the run has added.
        gc.enable()


def _run(command: str, *arguments: Any, **options: Any) -> None:
    with _loading():
        from qpat_fem.commands.running import run

        module = importlib.import_module(f"qpat_fem.commands.{command}")
    raise typer.Exit(run(getattr(module, command), *arguments, **options))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command and exit with its status."""
    # Only the first rank speaks of the arguments. MPI has not started, so ask the launcher.
    ranks = (os.environ.get(name) for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))
    with ExitStack() as stack:
        if any(rank not in (None, "0") for rank in ranks):
            silence = stack.enter_context(open(os.devnull, "w"))
            stack.enter_context(redirect_stdout(silence))
            stack.enter_context(redirect_stderr(silence))
        app(sys.argv[1:] if arguments is None else [*map(str, arguments)], prog_name="qpat")

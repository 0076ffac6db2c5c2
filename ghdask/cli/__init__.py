"""The `ghdask` command. Heavy imports wait inside each command, so that --help is instant."""

import atexit
import gc
import io
import os
import signal
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from ghdask.cli import jobs, losses, stored
from ghdask.cli.shared import tell
from ghdask.engine.memory import reuse_freed_memory
from ghdask.errors import InputError, RunError
from ghdask.mapping import DISPLAY
from ghdask.report.progress import show_progress
from ghdask.version import __version__

_RETRY_SECONDS = 0.05
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


class _Fault(Exception):
    """An unexpected exception on its way past Typer, which takes an EOFError for the user's wish to abort."""


class _Command(TyperCommand):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except EOFError as error:
            raise _Fault(error) from None

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Typer puts braces round an argument that is required."""
        return [piece.strip("{}") for piece in super().collect_usage_pieces(ctx)]


class _InitCommand(_Command):
    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """The examples' files are read only when this help is asked for."""
        self.epilog = jobs.list_of_examples()
        super().format_epilog(ctx, formatter)


# The list of commands would cut a longer summary short.
_SUMMARIES: dict[Callable[..., None], str] = {
    jobs.init: "Write an example job, or draft one from a loss file.",
    jobs.run: "Run a job to its answer, tables and report.",
    jobs.check: "Check a job, and estimate its time, memory and disk.",
    losses.prepare: "Write the losses that a job would fit.",
    losses.fit: "Fit and compare distributions on a loss file.",
    stored.status: "Show how far a run is.",
    stored.verify: "Check a run's files, and recompute some of its work.",
    stored.report: "Report a stored run again, perhaps at other levels.",
    stored.compare: "Show why capital moved between two runs.",
    jobs.scale: "Measure how a job scales with the workers.",
}
for _command, _summary in _SUMMARIES.items():
    app.command(cls=_InitCommand if _command is jobs.init else _Command, short_help=_summary)(_command)


@app.callback(invoke_without_command=True)
def _top(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Fit heavy-tailed laws to losses, simulate them on Dask, and reduce the draws to VaR and ES."""
    if version:
        print(f"ghdask {__version__}")


def heed_interrupts() -> None:
    """Ctrl-C and SIGTERM both stop a command, wherever they find it.

    Python drops an exception in a finalizer or a garbage-collector callback, so an interrupt there is sent again.
    """
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    report = sys.unraisablehook
    main_thread = threading.get_ident()
    was_dropped = threading.Event()

    def on_dropped(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            was_dropped.set()
            # At once, it would be raised inside this hook and dropped again.
            again = threading.Timer(_RETRY_SECONDS, signal.pthread_kill, (main_thread, signal.SIGINT))
            again.daemon = True
            again.start()
        elif not was_dropped.is_set():  # A callback that was cut short may go on to complain.
            report(dropped)

    sys.unraisablehook = on_dropped


def _tell_fault(error: BaseException) -> None:
    """A short message, and the traceback in a log file."""
    log = f"ghdask {__version__}, Python {sys.version}\n{sys.argv}\n\n{''.join(traceback.format_exception(error))}"
    summary = f"{type(error).__name__}: {error}".splitlines()[0][:200]
    tell(f"error: an unexpected fault in ghdask ({summary})")
    try:
        descriptor, path = tempfile.mkstemp(prefix="ghdask-", suffix=".log")
        with os.fdopen(descriptor, "w", encoding="utf-8", errors="backslashreplace") as file:
            file.write(log)
    except OSError:
        print(log, file=sys.stderr)
    else:
        tell(f"Any earlier results and finished blocks are kept. Please report the fault with its log: {path}")


def main() -> None:
    # Dask owns the cores. This must be set before NumPy loads, here and in the workers.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing makes millions of objects that last, and the usual threshold has them all searched again and again.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    reuse_freed_memory()
    heed_interrupts()
    DISPLAY.set(show_progress)
    try:
        app(prog_name="ghdask")
    except (InputError, RunError, OSError, MemoryError) as error:
        tell(f"error: {str(error) or 'out of memory; lower `chunk`'}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        _tell_fault(error.args[0] if isinstance(error, _Fault) else error)
        sys.exit(1)
    except SystemExit as exit:
        if exit.code == 130:
            tell("interrupted; finished blocks are kept, and the same command resumes the run")
            sys.stdout.flush()
            os._exit(130)  # An ordinary exit would wait for the tasks that were abandoned.
        raise

"""The functions that a `distributed` cluster is sent.

Each is nested, so that it is pickled by value: a scheduler needs no ghdask, and a worker without it can say so.
Nothing is registered with the scheduler, so a killed driver leaves nothing that later workers would inherit.
"""

from collections.abc import Callable
from typing import Any

from ghdask.engine.folders import PROBE
from ghdask.source import code_digest
from ghdask.version import __version__


def fitness_check(location: str = "", token: str = "") -> Callable[[], str]:
    """A function that says why a worker cannot serve, or gives "" if it can."""
    version, code, key = __version__, code_digest(), PROBE

    def check() -> str:
        import time

        try:
            import ghdask
        except ImportError:
            return f"does not have ghdask; install version {version} there"
        if ghdask.__version__ != version:
            return f"has ghdask {ghdask.__version__}, not {version}; install the same version everywhere"
        try:
            from ghdask import source
            from ghdask.engine.folders import open_folder
        except ImportError as error:
            return f"has a ghdask that cannot be loaded ({error}); install the same build everywhere"
        if source.code_digest() != code:
            return (
                f"has other code under the version number {version} ({source.code_digest()}, not {code}); "
                "install the same build everywhere, and restart the workers"
            )
        if not location:
            return ""
        # A network disk may take a moment to show a new file, or fail in passing.
        for pause in (0, 0.5, 2):
            time.sleep(pause)
            try:
                if open_folder(location).read_json(key) == token:
                    return ""
                cause = "its files are not there"
            except Exception as error:
                cause = str(error)
        return f"cannot see {location} ({cause}); use a shared disk, or --out s3://..."

    return check


def loader(module: str) -> Callable[[], None]:
    def load() -> None:
        import importlib

        importlib.import_module(module)

    return load


def runner(pickled_check: bytes, pickled_errand: bytes) -> Callable[[tuple[bytearray, float]], Any]:
    """A task's function. It gives a `Report`, or the reason why its worker cannot serve."""

    def run(order: tuple[bytearray, float]) -> Any:
        import pickle

        from distributed import get_worker

        worker = get_worker()
        if vars(worker).get("ghdask_check") != pickled_check:
            if problem := pickle.loads(pickled_check)():
                return f"worker {worker.address} {problem}"
            vars(worker)["ghdask_check"] = pickled_check
        from ghdask.engine.clusters.tasks import carry_out

        return carry_out(worker, pickled_errand, *order)

    return run

"""Starting workers, on this machine or as jobs in a batch queue, and keeping as many as the work calls for."""

import copy
import getpass
import logging
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ghdask.errors import InputError, RunError, needs_extra

# Whoever can reach a scheduler can run code on it, and Dask's web servers bind every interface by default.
PRIVATE_WEB = {"dashboard_address": "127.0.0.1:0"}
# The parts of Dask's Security that a worker needs.
WORKER_TLS = ("tls_ca_file", "tls_worker_cert", "tls_worker_key")
# Workers are kept this long after they were last wanted, so that they outlast the pause between two batches.
_HOLD_SECONDS = 60
# Each lists a user's unfinished jobs, with a job's number at the start of its line.
_LISTINGS = {
    "slurm": ["squeue", "--noheader", "--format=%i", "--states=PD,CF,R,S", "--user"],
    "pbs": ["qstat", "-u"],
    "sge": ["qstat", "-u"],
    "lsf": ["bjobs", "-u"],
}
QUEUES = tuple(_LISTINGS)
_LISTING_SECONDS = 5
# A job whose workers have been gone this long is given up, whatever the queue says of it.
_SILENT_SECONDS = 60
# After a refused job, or this many in a row that ended without a worker, submitting pauses.
_MOST_FAILURES = 3
_PAUSE_SECONDS = 60
# The driver attends to no task while it submits, so it submits only this many at a time.
_JOBS_AT_ONCE = 16
_LOG_FOLDER = "ghdask-logs"
_LOG_LINES = 12
# Ctrl-C reaches the whole process group, and only the driver should answer it. The garbage collector would search
# the millions of objects that importing makes again and again, and once more at the end.
_LOCAL_PRELOAD = """
import atexit, gc, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
gc.set_threshold(100_000)
atexit.register(gc.freeze)
"""


class Supply:
    """Workers that someone else provides."""

    def __init__(self, threads: int = 0) -> None:
        # The most that are expected.
        self.threads = threads

    def tend(self, wanted: int) -> None:
        """Called about once a second, with the number of workers that the work could use."""

    def account(self) -> str:
        """What is known of why workers never came, to add to an error."""
        return ""


@dataclass
class Size:
    minimum: int
    maximum: int
    # When each number of workers was last wanted.
    _wanted_at: dict[int, float] = field(default_factory=dict)

    def target(self, wanted: int) -> int:
        now = time.monotonic()
        self._wanted_at[min(max(wanted, self.minimum), self.maximum)] = now
        return max(count for count, moment in self._wanted_at.items() if now - moment < _HOLD_SECONDS)


class LocalSupply(Supply):
    def __init__(self, cluster: Any, size: Size) -> None:
        super().__init__(size.maximum * cluster.new_spec["options"]["nthreads"])
        self._cluster, self._size = cluster, size
        self._workers = 0

    def tend(self, wanted: int) -> None:
        target = self._size.target(wanted)
        if target != self._workers:
            self._cluster.scale(target)
            self._workers = target


def local_cluster(workers: int, **options: Any) -> Any:
    from distributed import LocalCluster

    defaults = {"threads_per_worker": 1, "silence_logs": logging.CRITICAL, "host": "127.0.0.1"}
    if options.get("processes", True):
        defaults["preload"] = [_LOCAL_PRELOAD]
    web = PRIVATE_WEB | {"worker_dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    return LocalCluster(n_workers=workers, **(defaults | web | options))


def _absolute(path: str) -> str:
    return str(Path(os.path.expandvars(path)).expanduser().absolute())


def _sge_directives(options: Mapping[str, Any]) -> list[str]:
    directives = list(options.get("job_extra_directives", []))
    slots = re.search(r"-pe\s+\S+\s+(\d+)(\s|$)", " ".join(directives))
    if slots and int(slots[1]) < options.get("cores", 1):
        raise InputError(f"a job uses {options['cores']} cores, but -pe asks for {slots[1]} slots; make them the same")
    # SGE ignores a script's first line, and its default shell is often csh.
    if not any(directive.startswith("-S") for directive in directives):
        directives.append("-S /bin/bash")
    return directives


def queue_cluster(kind: str, own_options: Mapping[str, Any], flags: list[str], **keys: Any) -> Any:
    """A scheduler, and the means to submit workers with these `flags`."""
    with needs_extra("cluster", f"a {kind} cluster"):
        import dask_jobqueue

    cluster_class = getattr(dask_jobqueue, f"{kind.upper()}Cluster")
    submit_command = cluster_class.job_cls.submit_command
    if not shutil.which(submit_command):
        raise InputError(f"{submit_command} is not on the PATH of this machine")
    # A job that starts after its driver has died must give up, not wait as an orphan.
    options = {"death_timeout": 60, "python": shlex.quote(sys.executable), **own_options}
    options["worker_extra_args"] = [*flags, *options.get("worker_extra_args", [])]
    # PBS starts a job in the home folder, so no path may be relative. A job's header cannot hold a space.
    options["shared_temp_directory"] = _absolute(options.get("shared_temp_directory", "."))
    logs = _absolute(options.get("log_directory", _LOG_FOLDER))
    if " " not in logs:
        options["log_directory"] = logs
    if kind == "sge":
        options["job_extra_directives"] = _sge_directives(options)
    return cluster_class(**keys, **options)


def _quoted(security: Any) -> Any:
    """With the paths of the TLS files quoted, since dask-jobqueue writes them into a shell script as they are."""
    if not security:
        return security
    quoted = copy.copy(security)
    for key in WORKER_TLS:
        setattr(quoted, key, shlex.quote(getattr(security, key)))
    return quoted


@dataclass
class _Job:
    submission: Any
    was_listed: bool = False
    # When it last had a worker.
    seen: float | None = None


class QueueSupply(Supply):
    """dask-jobqueue writes, submits and cancels the scripts. Which jobs there should be is decided here, by whole jobs.

    Dask's own scaling counts single workers, so it cancels waiting jobs of several processes, and does not replace
    those that end.
    """

    def __init__(self, kind: str, cluster: Any, size: Size) -> None:
        self._kind, self._cluster, self._size = kind, cluster, size
        options = cluster.new_spec["options"]
        self._options = options | {"security": _quoted(options["security"])}
        sample = cluster.job_cls(cluster.scheduler_address, **self._options)
        self._processes = sample.worker_processes
        super().__init__(size.maximum * sample.worker_process_threads)
        self._logs = Path(sample.log_directory or ".")
        self._jobs: dict[str, _Job] = {}
        self._numbers: list[str] = []
        self._failures = 0
        self._paused_until = self._listed_at = -math.inf

    def tend(self, wanted: int) -> None:
        self._note_workers()
        self._drop_ended()
        target = math.ceil(self._size.target(wanted) / self._processes)
        if self._size.minimum < self._size.maximum:
            target = min(target, max(1, self._size.maximum // self._processes))
        # Jobs that still wait in the queue are cancelled first.
        by_worth = sorted(self._jobs, key=lambda name: self._jobs[name].seen is None)
        for name in by_worth[target:]:
            self._cancel(name)
        if self._failures >= _MOST_FAILURES and not self._jobs:
            raise RunError(f"{self._failures} {self._kind} jobs in a row ended without a worker{self.account()}")
        for _ in range(min(target - len(self._jobs), _JOBS_AT_ONCE)):
            if time.monotonic() >= self._paused_until or not self._jobs:
                self._submit()

    def close(self) -> None:
        for name in list(self._jobs):
            self._cancel(name)

    def account(self) -> str:
        waiting = sum(job.seen is None for job in self._jobs.values())
        lines = ["", f"Of {len(self._numbers)} jobs submitted, {waiting} have not ended and have brought no worker."]
        logs = [path for number in reversed(self._numbers) for path in self._logs_of(number)][:2]
        for path in logs:
            last = path.read_text(errors="replace").splitlines()[-_LOG_LINES:]
            lines += [f"The end of {path}:", *(f"  {line}" for line in last)]
        if not logs:
            lines.append(f"None has written a log in {self._logs}; one that waits in the queue has none yet.")
        return "\n".join(lines)

    def _logs_of(self, number: str) -> list[Path]:
        own = [path for path in self._logs.glob(f"*{number}*") if number in re.findall(r"\d+", path.name)]
        return sorted(path for path in own if path.is_file() and path.stat().st_size)

    def _note_workers(self) -> None:
        now = time.monotonic()
        for worker in list(self._cluster.scheduler_info["workers"].values()):
            # The processes of the job "job7" are "job7-0", "job7-1" and so on.
            if job := self._jobs.get(str(worker["name"]).split("-")[0]):
                if job.seen is None:
                    self._failures = 0
                job.seen = now

    def _listed(self) -> set[str] | None:
        """The numbers of the user's unfinished jobs; None if the queue does not say."""
        self._listed_at = time.monotonic()
        with suppress(OSError, KeyError, subprocess.SubprocessError):
            command = [*_LISTINGS[self._kind], getpass.getuser()]
            listing = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout
            return set(re.findall(r"^\s*(\d+)", listing, re.MULTILINE))
        return None

    def _drop_ended(self) -> None:
        now = time.monotonic()
        idle = {name: job for name, job in self._jobs.items() if job.seen is None or now - job.seen > 1}
        if not idle or now - self._listed_at < _LISTING_SECONDS:
            return
        listed = self._listed()
        for name, job in idle.items():
            is_listed = listed is not None and job.submission.job_id in listed
            job.was_listed |= is_listed
            # A job that was never listed may be waiting in a queue that the listing leaves out.
            has_begun = job.was_listed or job.seen is not None or bool(self._logs_of(job.submission.job_id))
            has_left = listed is not None and not is_listed and has_begun
            is_silent = job.seen is not None and now - job.seen > _SILENT_SECONDS
            if has_left or is_silent:
                self._cancel(name)
            if has_left and job.seen is None:
                self._failures += 1
                if self._failures >= _MOST_FAILURES:
                    self._paused_until = now + _PAUSE_SECONDS

    def _submit(self) -> None:
        name = f"job{len(self._numbers)}"
        submission = self._cluster.job_cls(self._cluster.scheduler_address, name=name, **self._options)
        try:
            self._cluster.sync(submission.start)
        except (RuntimeError, ValueError) as error:
            if not self._jobs:
                raise RunError(f"{self._kind} refused a job; check the cluster file. {error}") from None
            # The usual cause is a limit on a user's number of jobs.
            self._paused_until = time.monotonic() + _PAUSE_SECONDS
            return
        self._jobs[name] = _Job(submission)
        self._numbers.append(submission.job_id)

    def _cancel(self, name: str) -> None:
        self._cluster.sync(self._jobs.pop(name).submission.close)

"""Start or reach the workers that a run was asked to use, by an option or in a cluster file.

A cluster listens on loopback, or else demands mutual TLS unless its file says not to.
"""

import ipaddress
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ghdask.engine.clusters.dashboard import Dashboard
from ghdask.engine.clusters.ssh import start_workers
from ghdask.engine.clusters.supply import (
    PRIVATE_WEB,
    QUEUES,
    LocalSupply,
    QueueSupply,
    Size,
    Supply,
    local_cluster,
    queue_cluster,
)
from ghdask.engine.pool import Pool, ThreadPool
from ghdask.errors import InputError, RunError, about, needs_extra, unknown
from ghdask.mapping import SPREAD, Progress, no_progress
from ghdask.specs import call_with, number, whole

KINDS = ("local", *QUEUES, "ssh", "scheduler")
# Dask's options that the file's own keys decide.
_RESERVED_OPTIONS = {
    "host",
    "interface",
    "protocol",
    "security",
    "scheduler_options",
    "scheduler_kwargs",
    "n_workers",
    *PRIVATE_WEB,
}
# What a scheduler holds open for each worker, and what the driver needs beside.
_FILES_A_WORKER, _OTHER_FILES = 6, 256


def allow_open_files(workers: int) -> None:
    """`dask scheduler` raises its own limit on open files, but a scheduler inside the driver does not."""
    import resource

    needed = _FILES_A_WORKER * workers + _OTHER_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    most = 2 * needed if hard == resource.RLIM_INFINITY else hard
    if 0 <= soft < most:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))
            soft = most
    if 0 <= soft < needed:
        logging.getLogger("ghdask").warning(
            f"{workers:,} workers may need {needed:,} open files, and this process may have only {soft:,}; have the "
            "hard limit raised (ulimit -Hn), or use fewer workers with more threads"
        )


@dataclass(frozen=True)
class ClusterFile:
    kind: str
    workers: int = 1
    adapt: Mapping[str, int] | None = None
    host: str | None = None
    interface: str | None = None
    tls: bool | Mapping[str, str] | None = None
    address: str | None = None
    hosts: list[str] = field(default_factory=list)
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, keys: Mapping[str, Any], path: Path) -> "ClusterFile":
        """From the keys of the file at `path`, which its own paths are relative to."""
        if isinstance(keys.get("tls"), dict):
            folder = path.resolve().parent
            pem_files = {key: str(folder / str(name)) for key, name in keys["tls"].items()}
            keys = {**keys, "tls": pem_files}
        with about(str(path)):
            return call_with(cls, keys)

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise unknown("kind", self.kind, KINDS)
        whole("workers", self.workers, least=1, most=100_000)
        for key, kind in (("address", "scheduler"), ("hosts", "ssh")):
            if bool(getattr(self, key)) != (self.kind == kind):
                raise InputError(f'{key} and kind = "{kind}" go together; give both or neither')
        if self.host and self.interface:
            raise InputError("give host or interface, not both")
        self._check_adapt()
        if not isinstance(self.options, Mapping) or _RESERVED_OPTIONS & set(self.options):
            reserved = ", ".join(sorted(_RESERVED_OPTIONS))
            raise InputError(f"[options] is a table without {reserved}; use host, interface, tls and workers")
        self._check_tls()

    def _check_adapt(self) -> None:
        if self.adapt is None:
            return
        well_formed = isinstance(self.adapt, Mapping) and set(self.adapt) == {"minimum", "maximum"}
        if not well_formed or self.kind not in ("local", *QUEUES):
            raise InputError("adapt is { minimum = N, maximum = M }, for a local cluster or a queue")
        minimum = whole("adapt.minimum", self.adapt["minimum"])
        whole("adapt.maximum", self.adapt["maximum"], least=max(1, minimum))

    def _check_tls(self) -> None:
        if self.tls is None:
            return
        if isinstance(self.tls, Mapping):
            if set(self.tls) != {"ca", "cert", "key"} or not all(Path(name).is_file() for name in self.tls.values()):
                raise InputError("[tls] needs ca, cert and key, each the path of a PEM file that exists")
        elif not isinstance(self.tls, bool) or (self.tls and self.kind == "scheduler"):
            raise InputError("tls is true, false, or a table of ca, cert and key; a running scheduler needs the table")

    @property
    def on_loopback(self) -> bool:
        try:
            return not self.interface and ipaddress.ip_address(self.host or "127.0.0.1").is_loopback
        except ValueError:
            return self.host == "localhost"

    def security(self) -> Any:
        from distributed import Security

        if isinstance(self.tls, Mapping):
            roles = ("client", "scheduler", "worker")
            own = {f"tls_{role}_{part}": self.tls[part] for role in roles for part in ("cert", "key")}
            return Security(require_encryption=True, tls_ca_file=self.tls["ca"], **own)
        if self.tls is False or (self.tls is None and self.on_loopback):
            return None
        with needs_extra("cluster", "TLS with keys made for the run"):
            return Security.temporary()

    def start(self, stack: ExitStack) -> tuple[Any, Any, Supply]:
        """Start the cluster, to be closed with `stack`. Returns it or its address, its credentials and its supply."""
        security = self.security()
        if self.kind == "scheduler":
            return self.address, security, Supply(self.workers)
        where = {"interface": self.interface, "host": None} if self.interface else {"host": self.host or "127.0.0.1"}
        secure = {"security": security, "protocol": "tls://" if security else "tcp://"}
        supply: Supply
        size = Size(self.adapt["minimum"], self.adapt["maximum"]) if self.adapt else Size(self.workers, self.workers)
        allow_open_files(size.maximum * max(len(self.hosts), 1))
        try:
            if self.kind in QUEUES:
                cluster = stack.enter_context(self._queue(where, secure))
                supply = stack.enter_context(closing(QueueSupply(self.kind, cluster, size)))
            elif self.kind == "ssh":
                cluster = stack.enter_context(local_cluster(0, **where, **secure))
                hosts = self.hosts * self.workers  # Each host once for each of its workers.
                call_with(start_workers, self.options, stack, cluster.scheduler_address, security, hosts)
                supply = Supply(len(hosts) * self.options.get("threads", 1))
            else:
                cluster = stack.enter_context(local_cluster(0, **where, **secure, **self.options))
                supply = LocalSupply(cluster, size)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"the {self.kind} cluster cannot start: {error}; check the cluster file") from None
        supply.tend(0)
        return cluster, security, supply

    def _queue(self, where: dict[str, Any], secure: dict[str, Any]) -> Any:
        flags = ["--no-dashboard", "--dashboard-address", PRIVATE_WEB["dashboard_address"]]
        if self.on_loopback:
            flags += ["--host", "127.0.0.1"]
        if self.interface:
            flags += ["--interface", self.interface]
        scheduler = {key: value for key, value in where.items() if value} | PRIVATE_WEB | {"dashboard": False}
        return queue_cluster(self.kind, self.options, flags, scheduler_options=scheduler, **secure)


@dataclass(frozen=True)
class Resources:
    """At most one way to get workers. With none, this machine's cores are used as threads."""

    client: Any = None
    workers: int | None = None
    scheduler: str | None = None
    cluster: ClusterFile | None = None
    # Seconds without any worker before the run fails.
    wait: float = 600.0
    # Is given the address of the cluster's dashboard. Without it, a cluster that the run starts has none.
    announce: Callable[[str], None] | None = None

    def __post_init__(self) -> None:
        if len(self.chosen) > 1:
            raise InputError(f"{' and '.join(self.chosen)} were both given; choose one")
        if self.workers is not None:
            whole("--workers", self.workers, least=1, most=1024)
        number("--wait", self.wait, above=0)

    @property
    def chosen(self) -> list[str]:
        return [name for name in ("client", "workers", "scheduler", "cluster") if getattr(self, name) is not None]

    def in_processes(self) -> "Resources":
        """A worker process on each core, for work that holds the GIL."""
        return replace(self, workers=ThreadPool().threads, announce=None)


@contextmanager
def open_pool(resources: Resources, progress: Progress = no_progress) -> Iterator[Pool]:
    from threadpoolctl import threadpool_limits

    with ExitStack() as stack:
        # Dask owns the cores, and one BLAS thread gives the same sums everywhere.
        stack.enter_context(threadpool_limits(1))
        pool = _client_pool(resources, stack) if resources.chosen else ThreadPool()
        pool.progress = progress
        before = SPREAD.set(pool.spread)
        stack.callback(SPREAD.reset, before)
        yield pool


def _client_pool(resources: Resources, stack: ExitStack) -> Pool:
    import dask
    from distributed import Client

    from ghdask.engine.clusters.client_pool import ClientPool

    client = resources.client
    address = resources.scheduler
    security = supply = None
    if resources.workers is not None:
        allow_open_files(resources.workers)
        address = stack.enter_context(local_cluster(resources.workers))
    if resources.cluster:
        address, security, supply = resources.cluster.start(stack)
    if client is None:
        try:
            client = Client(address, set_as_default=False, security=security, timeout=min(resources.wait, 30))
        except OSError as error:
            raise RunError(f"cannot reach the scheduler at {address}: {error}; check that it runs") from None
        except (ValueError, TypeError) as error:
            raise InputError(
                f"--scheduler {address}: {error}; write it as tcp://HOST:PORT, or use a cluster file for TLS"
            ) from None
        stack.callback(client.close)
    # The items of a fit are large on purpose, and each is sent once.
    stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
    dashboard = stack.enter_context(closing(Dashboard(client, resources.announce))) if resources.announce else None
    return ClientPool(client, resources.wait, supply, dashboard)

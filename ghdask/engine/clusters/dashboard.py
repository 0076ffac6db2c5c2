"""Dask's dashboard. Loading it takes most of a second, so that is done while the workers are busy."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any


class Dashboard:
    def __init__(self, client: Any, announce: Callable[[str], None]) -> None:
        """`announce` is given its address, if there is one."""
        self._client = client
        self._announce = announce
        self._opener = threading.Thread(target=self._open, daemon=True)

    def open(self) -> None:
        if self._opener.ident is None:
            self._opener.start()

    def close(self) -> None:
        if self._opener.is_alive():
            self._opener.join(timeout=5)

    def _open(self) -> None:
        # Without bokeh, or with a scheduler that will not say, the run goes on without.
        with suppress(Exception):
            if self._client.cluster:
                self._announce(self._served_by(self._client.cluster.scheduler))
            elif self._client.run_on_scheduler(
                lambda dask_scheduler: len(dask_scheduler.http_application.applications)
            ):
                self._announce(self._client.dashboard_link)

    def _served_by(self, scheduler: Any) -> str:
        """A scheduler in this process, whose web server is on loopback."""
        from distributed.dashboard.scheduler import connect

        async def start() -> None:
            connect(scheduler.http_application, scheduler.http_server, scheduler, prefix="")

        self._client.sync(start)
        return f"http://127.0.0.1:{scheduler.http_server.port}/status"

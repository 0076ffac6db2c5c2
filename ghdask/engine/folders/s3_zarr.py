"""Zarr's view of a store in S3. Zarr reads without the folder, so it needs its own waits for throttling."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from obstore.exceptions import BaseError
from zarr.storage import ObjectStore

from ghdask.engine.folders.throttling import Backoff, is_throttling

_Result = TypeVar("_Result")


class PatientStore(ObjectStore):  # type: ignore[type-arg]
    async def _request(self, operation: Callable[[], Awaitable[_Result]]) -> _Result:
        backoff = Backoff(f"s3://{self.store.config['bucket']}/{self.store.prefix}")
        while True:
            try:
                return await operation()
            except BaseError as error:
                if not is_throttling(error):
                    raise
                await asyncio.sleep(backoff.seconds_after(error))

    async def get(self, *arguments: Any, **options: Any) -> Any:
        return await self._request(partial(super().get, *arguments, **options))

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return await self._request(partial(super().get_partial_values, prototype, list(key_ranges)))

    async def exists(self, key: str) -> bool:
        return await self._request(partial(super().exists, key))

    async def list_dir(self, prefix: str) -> AsyncGenerator[str, None]:
        listing = super().list_dir

        async def whole_listing() -> list[str]:
            return [name async for name in listing(prefix)]

        for name in await self._request(whole_listing):
            yield name

"""Waiting out a busy S3, which may answer 503 SlowDown for minutes while a prefix scales up.

obstore's own retries are spent in seconds. More of them would also delay the report of a wrong endpoint, and Ctrl-C
cannot interrupt them.
"""

import random
import re
import time

from ghdask.errors import RunError

_PATIENCE_SECONDS = 600
_FIRST_WAIT_SECONDS = 1.0
_LONGEST_WAIT_SECONDS = 20.0
# 501 says that the store lacks a feature, which no wait mends. A copy or a delete may fail in the body of a 200.
_BUSY = re.compile(r"status code: (429|5(?!01)\d\d)|<Code>(SlowDown|InternalError|ServiceUnavailable)</Code>")


def cause(error: Exception) -> str:
    """S3's own code and message, or else the first line of obstore's."""
    text = str(error)
    said = [found[1] for tag in ("Code", "Message") if (found := re.search(f"<{tag}>(.*?)</{tag}>", text))]
    return ": ".join(said).rstrip(".") or text.splitlines()[0]


def is_throttling(error: Exception) -> bool:
    return _BUSY.search(str(error)) is not None


class Backoff:
    """The waits of one operation. Each is drawn at random, so that the workers do not all come back together."""

    def __init__(self, location: str) -> None:
        self._location = location
        self._deadline = time.monotonic() + _PATIENCE_SECONDS
        self._longest = _FIRST_WAIT_SECONDS

    def seconds_after(self, error: Exception) -> float:
        """How long to wait before the next try. Raises once the time is up."""
        left = self._deadline - time.monotonic()
        if left <= 0:
            raise RunError(
                f"cannot use {self._location}: S3 kept throttling or failing for {_PATIENCE_SECONDS // 60} minutes "
                f"({cause(error)}); run the same command later to resume, with fewer workers if it happens again"
            ) from None
        wait = random.uniform(self._longest / 2, self._longest)
        self._longest = min(2 * self._longest, _LONGEST_WAIT_SECONDS)
        return min(wait, left)

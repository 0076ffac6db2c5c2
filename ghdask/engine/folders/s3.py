"""An output folder in S3, for workers with no shared disk: its credentials, its lock and its files."""

import configparser
import os
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from obstore.exceptions import AlreadyExistsError, BaseError, PermissionDeniedError, PreconditionError
from obstore.store import S3Store

from ghdask.engine.folders.folder import LOCK, Bytes, Folder
from ghdask.engine.folders.lease import LEASE_SECONDS, Lease, StoredLease
from ghdask.engine.folders.throttling import Backoff, cause, is_throttling
from ghdask.errors import InputError, RunError

# Any of these gives obstore credentials without a profile or the metadata service.
_OWN_CREDENTIALS = (
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
)
_KEYS = ("aws_access_key_id", "aws_secret_access_key", "aws_session_token")
_EXPORT = 'eval "$(aws configure export-credentials --format env)"'
# How the name starts of an object that is written only to learn the store's time.
_CLOCK = f"{LOCK}.clock-"
# obstore's own quick retries, as for a dropped connection.
_RETRIES: Any = {"max_retries": 8, "retry_timeout": timedelta(seconds=60)}

_Result = TypeVar("_Result")


def _section(variable: str, default: str, heading: str) -> dict[str, str]:
    path = Path(os.environ.get(variable, default)).expanduser()
    parser = configparser.RawConfigParser(strict=False)
    try:
        parser.read(path)
    except (configparser.Error, UnicodeError):  # The parser's own message would quote the line, which may be a key.
        raise InputError(f"{path} is not an AWS profile file; mend it, or set the AWS_* variables") from None
    return dict(parser[heading]) if heading in parser else {}


def _profile(name: str) -> dict[str, str]:
    config = _section("AWS_CONFIG_FILE", "~/.aws/config", name if name == "default" else f"profile {name}")
    return config | _section("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials", name)


def _credentials(chosen: str | None, profile: dict[str, str]) -> dict[str, str]:
    if any(os.environ.get(variable) for variable in _OWN_CREDENTIALS):
        return {}
    if "aws_access_key_id" in profile and "role_arn" not in profile:
        return {key: profile[key] for key in _KEYS if key in profile}
    if chosen and not profile:
        raise InputError(f"AWS_PROFILE names {chosen!r}, which the AWS files do not have; correct it, or unset it")
    signs_in = any(key.startswith(("sso_", "role_arn", "credential_process")) for key in profile)
    if signs_in:
        raise InputError(f"the AWS profile {chosen or 'default'!r} has no fixed keys; first run: {_EXPORT}")
    is_container = "AWS_CONTAINER_CREDENTIALS_FULL_URI" in os.environ
    if os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true" and not is_container:
        raise InputError("there are no AWS keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE")
    return {}


def store_settings() -> dict[str, Any]:
    """What obstore's S3Store does not take from the environment by itself: AWS profiles, and plain http.

    As in the AWS tools, a variable comes before the profile.
    """
    chosen = os.environ.get("AWS_PROFILE")
    profile = _profile(chosen or "default")
    settings: dict[str, Any] = _credentials(chosen, profile)
    if "region" in profile and not {"AWS_REGION", "AWS_DEFAULT_REGION"} & set(os.environ):
        settings["region"] = profile["region"]
    endpoints = [os.environ.get(name) for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")]
    endpoint = next(filter(None, [*endpoints, profile.get("endpoint_url")]), "")
    if endpoint:
        settings["endpoint"] = endpoint
    # Whoever writes http:// has chosen it, unless AWS_ALLOW_HTTP says otherwise.
    if endpoint.startswith("http://") and "AWS_ALLOW_HTTP" not in os.environ:
        settings["client_options"] = {"allow_http": True}
    return settings


class _LeaseObject:
    """A lease in S3, whose conditional writes let only one of two rivals in."""

    settle_seconds = 0.0

    def __init__(self, store: Any) -> None:
        self._store = store

    def read(self) -> StoredLease | None:
        try:
            found = self._store.get(LOCK)
        except FileNotFoundError:
            return None
        meta = found.meta
        return StoredLease(bytes(found.bytes()), meta["e_tag"], meta["last_modified"].timestamp())

    def write(self, body: bytes, version: str | None) -> str | None:
        try:
            return self._store.put(LOCK, body, mode={"e_tag": version} if version else "create")["e_tag"]
        except (AlreadyExistsError, PreconditionError, FileNotFoundError):
            return None

    def delete(self) -> None:
        self._store.delete(LOCK)

    def has_expired(self, stored: StoredLease) -> bool:
        return self._now() - stored.modified >= LEASE_SECONDS

    def _now(self) -> float:
        """By the store's clock, which also dated the lease."""
        key = _CLOCK + secrets.token_hex(8)
        try:
            self._store.put(key, b"")
        except PermissionDeniedError:  # Whoever may not write cannot take the lease, so our own clock does no harm.
            return time.time()
        try:
            return self._store.head(key)["last_modified"].timestamp()
        finally:
            with suppress(BaseError, FileNotFoundError):
                self._store.delete(key)


class S3Folder(Folder):
    def __init__(self, location: str) -> None:
        self.location = location.rstrip("/")
        # Not parsed as a URL, in which "#" and "?" would end the prefix.
        self._bucket, _, self._prefix = self.location.removeprefix("s3://").partition("/")
        parts = self._prefix.split("/") if self._prefix else []
        if not location.removeprefix("s3://").split("/")[0] or {"", ".", ".."} & set(parts):
            raise InputError(f'{location!r} is not s3://BUCKET/PREFIX; a prefix has no empty part, "." or ".."')
        self._lease: Lease | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Each worker connects with its own credentials.
        return S3Folder, (self.location,)

    def _connect(self, prefix: str) -> Any:
        return S3Store(self._bucket, prefix=prefix.strip("/") or None, retry_config=_RETRIES, **store_settings())

    @cached_property
    def _store(self) -> Any:
        return self._connect(self._prefix)

    def _request(self, operation: Callable[[], _Result]) -> _Result:
        """Try until S3 stops throttling. A try that failed may have taken effect, so it must be safe to repeat."""
        backoff = Backoff(self.location)
        while True:
            try:
                return operation()
            except (BaseError, FileNotFoundError) as error:
                if not is_throttling(error):
                    remedy = "check the bucket and the AWS_* variables"
                    raise RunError(f"cannot use {self}: {cause(error)}; {remedy}") from None
                wait = backoff.seconds_after(error)
            time.sleep(wait)

    def _change(self, operation: Callable[[], object], surely: bool = False) -> None:
        """The hold is checked before every try, since a wait can outlast the lease."""

        def attempt() -> None:
            self._check_lease(surely)
            operation()

        self._request(attempt)

    def read(self, key: str, span: tuple[int, int] | None = None) -> Bytes | None:
        return self._request(lambda: self._get(key, span))

    def _get(self, key: str, span: tuple[int, int] | None) -> Bytes | None:
        try:
            found = self._store.get(key, options={"range": span} if span else None)
            return np.frombuffer(found.bytes(), np.uint8).copy()
        except FileNotFoundError:
            return None
        except BaseError as error:
            # The object ends before the span.
            if span and re.search("InvalidRange|416 Range Not Satisfiable", str(error)):
                return np.empty(0, np.uint8)
            raise

    def write(self, key: str, *parts: bytes | Bytes, durable: bool = False) -> None:
        content = b"".join(bytes(part) for part in parts)
        self._change(lambda: self._store.put(key, content), surely=durable)

    def move(self, key: str, target: str) -> None:
        # A rename whose reply was lost would find no source the second time. Each of its halves can be repeated.
        self._change(lambda: self._store.copy(key, target))
        self._change(lambda: self._store.delete(key))

    def remove(self, key: str) -> None:
        keys = [key, *self.files(key)]
        self._change(lambda: self._store.delete(keys))

    def files(self, prefix: str) -> list[str]:
        entries = self._request(lambda: self._store.list(f"{prefix}/").collect())
        return sorted(entry["path"] for entry in entries)

    def names(self, prefix: str = "") -> list[str]:
        listing = self._request(lambda: self._store.list_with_delimiter(prefix or None))
        # A console's "create folder" leaves an empty object with the folder's own name.
        own_name = prefix.strip("/")
        objects = [one["path"] for one in listing["objects"] if one["size"] or one["path"].strip("/") != own_name]
        names = [path.rsplit("/", 1)[-1] for path in [*listing["common_prefixes"], *objects]]
        return sorted(name for name in names if not name.startswith(_CLOCK))

    def in_use(self) -> bool:
        return self._request(lambda: self._new_lease().is_taken())

    def _new_lease(self) -> Lease:
        return Lease(_LeaseObject(self._store))

    def busy(self) -> InputError:
        return InputError(f"{super().busy()}. If that run died on another machine, its hold ends in {LEASE_SECONDS} s")

    def require_hold(self) -> None:
        self._request(self._check_lease)

    def _check_lease(self, surely: bool = False) -> None:
        lease = self._lease
        if lease is not None and not lease.is_held(surely):
            raise self.displaced()

    @contextmanager
    def locked(self) -> Iterator[None]:
        lease = self._request(self._new_lease)  # Connecting can fail too.
        if not self._request(lease.take):
            raise self.busy()
        self._lease = lease
        has_finished = False
        try:
            yield
            has_finished = True
        finally:
            self._lease = None
            with suppress(RunError, BaseError, FileNotFoundError):  # A lease that stays behind expires.
                if has_finished:
                    self._request(lease.release)
                else:  # Ctrl-C or an error should not wait for S3.
                    lease.release()

    def zarr_store(self, name: str) -> Any:
        from ghdask.engine.folders.s3_zarr import PatientStore

        return PatientStore(self._connect(f"{self._prefix}/{name}"), read_only=True)

"""Read a job file, vary it by --set or a [sweep] table, and write a job back out as plain values."""

import copy
import datetime
import itertools
import json
import math
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from ghdask.distributions import Frequency, Law, as_frequency, as_law
from ghdask.distributions.scipy_law import is_discrete, is_from_scipy
from ghdask.errors import InputError, about
from ghdask.job.schema import Job
from ghdask.job.toml import read_toml, with_files_beside
from ghdask.specs import too_deep


def key_path(key: str) -> list[str]:
    """The parts of a dotted TOML key, such as cells."a b".weight."""
    try:
        node: Any = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        raise InputError(f"{key!r} is not a key; join its parts with dots, and quote any with spaces") from None
    parts = []
    while isinstance(node, dict):
        ((part, node),) = node.items()
        parts.append(part)
    return parts


def with_value(keys: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A copy of a job's tables with one dotted key set. A number in the key indexes a list, from 0."""
    result = dict(keys)
    node: Any = result
    parts = key_path(key)
    for depth, part in enumerate(parts):
        place: Any
        if isinstance(node, dict):
            place = part
        elif isinstance(node, list) and part.isdigit() and int(part) < len(node):
            place = int(part)
        else:
            raise InputError(f"{key}: {'.'.join(parts[:depth])} has no part {part!r}")
        if depth == len(parts) - 1:
            node[place] = value
        else:
            # Each table on the way is copied, so that the caller's own stay as they were.
            inner = node.get(place, {}) if isinstance(node, dict) else node[place]
            node[place] = copy.copy(inner)
            node = node[place]
    return result


def parse_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE. A value that is not TOML is taken as text, so that it needs no quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError("write it as KEY=VALUE, such as draws=1e6")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except RecursionError:
        raise too_deep() from None
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def load_job(path: str | os.PathLike[str], settings: Iterable[str] = ()) -> Job:
    keys = read_toml(Path(path))
    for text in settings:
        with about(f"--set {text}"):
            keys = with_value(keys, *parse_setting(text))
    return Job(**with_files_beside(keys, Path(path)))


def as_given(value: Any) -> Any:
    """As `plain`, without the defaults. A default that is written out can mean something else, as in `fit.cells`."""
    if isinstance(value, BaseModel):
        value = {key: part for key, part in value if key in value.model_fields_set and part is not None}
    if isinstance(value, Mapping):
        return {str(key): as_given(part) for key, part in value.items()}
    return plain(value)


def plain(value: Any) -> Any:
    """A job, or any part of one, as JSON values."""
    if isinstance(value, BaseModel):
        value = {key: part for key, part in value if part is not None}
    if isinstance(value, Mapping):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == float and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(part) for part in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return None
    if isinstance(value, Law | Frequency):
        return plain(value.spec())
    if is_from_scipy(value):
        return plain(as_frequency(value) if is_discrete(value) else as_law(value))
    if isinstance(value, datetime.date | os.PathLike):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return f"<{type(value).__name__}>"


MOST_POINTS = 10_000
# The settings that an axis steps through. Each sets one key, or several that move together.
Axis = list[dict[str, Any]]


@dataclass(frozen=True)
class Point:
    settings: dict[str, Any]
    job: Job

    @property
    def columns(self) -> dict[str, Any]:
        """The settings as a table shows them: numbers and text as they are, and anything else as JSON."""
        columns = {}
        for key, value in self.settings.items():
            is_plain = isinstance(value, str | int | float) and not isinstance(value, bool)
            columns[key] = value if is_plain else json.dumps(plain(value))
        return columns

    def __str__(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.columns.items())


def place_of(settings: Mapping[str, Any]) -> str:
    """For an error at one point."""
    return f"sweep at {json.dumps(plain(settings))[:200]}"


def _axis(name: str, keys: list[str], values: Any) -> Axis:
    if len(keys) == 1:
        if not isinstance(values, list) or not values:
            raise InputError(f"sweep.{name}: give a list of values")
        return [{keys[0]: value} for value in values]
    rows = values if isinstance(values, list) else []
    if not rows or any(not isinstance(row, list) or len(row) != len(keys) for row in rows):
        raise InputError(f"sweep.{name}: give a list of values, each a list of {len(keys)}")
    return [dict(zip(keys, row, strict=True)) for row in rows]


def _axes(table: Mapping[str, Any], path: str = "") -> Iterator[Axis]:
    for key, values in table.items():
        # Inside a table, a part is a name; only a whole key may be dotted.
        is_bare = key.replace("-", "_").isidentifier() or key.isdigit()
        name = path + (json.dumps(key) if path and not is_bare else key)
        if isinstance(values, Mapping):
            yield from _axes(values, f"{name}.")
        elif path:
            yield _axis(name, [name], values)
        else:
            # Keys with commas between them move together.
            yield _axis(name, [part.strip() for part in name.split(",")], values)


def sweep_axes(job: Job) -> list[Axis]:
    axes = list(_axes(job.sweep or {}))
    if not axes or math.prod(map(len, axes)) > MOST_POINTS:
        raise InputError(f'sweep: give from 1 to {MOST_POINTS:,} points, such as "cells.a.frequency.mean" = [1, 2]')
    return axes


def sweep_points(job: Job) -> list[Point]:
    base = job.model_dump(exclude_unset=True, exclude={"sweep"})
    points = []
    for combination in itertools.product(*sweep_axes(job)):
        settings = {key: value for setting in combination for key, value in setting.items()}
        keys = base
        with about(place_of(settings)):
            for key, value in settings.items():
                keys = with_value(keys, key, value)
            if "sweep" in keys:
                raise InputError("a sweep cannot set sweep")
            points.append(Point(settings, Job(**keys)))
    return points

"""Build objects from `{ family = ..., key = value }` tables, and check their numbers."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from ghdask.errors import InputError, about, unknown

Spec = dict[str, Any]
T = TypeVar("T")
# Far more than any valid job has, and far less than Python's recursion limit.
_DEEPEST = 100


def too_deep() -> InputError:
    return InputError(
        f"tables and lists are nested more than {_DEEPEST} deep; list a mixture's components side by side"
    )


def require_shallow(keys: Mapping[str, Any]) -> None:
    """Refuse tables so deep that walking them would overflow the stack."""
    level: list[Any] = [keys]
    for _ in range(_DEEPEST):
        inner = (part for node in level for part in (node.values() if isinstance(node, Mapping) else node))
        level = list({id(part): part for part in inner if isinstance(part, dict | list | tuple)}.values())
    if level:
        raise too_deep()


def family_of(spec: object, families: Mapping[str, T]) -> tuple[T, Spec]:
    """The registered family that a table names, and the table's other keys."""
    if not isinstance(spec, Mapping) or "family" not in spec:
        raise InputError(
            f'needs a table with a family, such as {{ family = "{next(iter(families))}", ... }}; '
            f"the families are {', '.join(families)}"
        )
    keys = dict(spec)
    name = keys.pop("family")
    if not isinstance(name, str) or name not in families:
        raise unknown("family", name, families)
    return families[name], keys


def call_with(function: Callable[..., T], keys: Mapping[str, Any], *first: Any, also: str = "") -> T:
    """Call `function` with a table's keys, naming any that is unknown or missing."""
    parameters = list(inspect.signature(function).parameters.values())[len(first) :]
    names = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
    if len(names) == len(parameters):
        for key in keys:
            if key not in names:
                raise unknown("key", key, names + also.split())
    missing = [p.name for p in parameters if p.name in names and p.default is p.empty and p.name not in keys]
    if missing:
        raise InputError(f"{' and '.join(missing)} missing; give {', '.join(names)}")
    return function(*first, **keys)


def call_with_each(function: Callable[..., T], section: str, tables: Mapping[str, Any], *first: Any) -> dict[str, T]:
    """`call_with` for each [section.NAME] table. An error names its table."""
    built = {}
    for name, keys in tables.items():
        with about(f"{section}.{name}"):
            built[name] = call_with(function, keys, *first)
    return built


def number(
    name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf, most: float = math.inf
) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}; give a finite number, without quotes")
    result = float(value)
    if result <= above:
        raise InputError(f"{name} is {result:g}; it must be greater than {above:g}")
    if result < least:
        raise InputError(f"{name} is {result:g}; it must be at least {least:g}")
    if result > most:
        raise InputError(f"{name} is {result:g}; it must be at most {most:g}")
    return result


def number_list(name: str, values: Any) -> list[float]:
    if not isinstance(values, list | tuple) or not values:
        raise InputError(f"{name} must be a list of numbers")
    return [number(name, value) for value in values]


def whole(name: str, value: Any, *, least: float = 0, most: float = math.inf) -> int:
    if not number(name, value, least=least, most=most).is_integer():
        raise InputError(f"{name} is {value!r}; it must be a whole number")
    return int(value)


def as_list(value: Any) -> list[Any]:
    """Empty for anything but a list. A bad table is refused where it is used."""
    return list(value) if isinstance(value, list | tuple) else []

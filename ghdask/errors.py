"""The two ways ghdask fails on purpose, and helpers that word the messages."""

import difflib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

_MOST_LISTED = 12


class InputError(ValueError):
    """The job, the data or an argument is wrong. The command exits with status 2.

    Examples
    --------
    >>> ghdask.GandH(a=0, b=0, g=2, h=0.2)
    Traceback (most recent call last):
    ghdask.errors.InputError: b is 0; it must be greater than 0
    """


class RunError(RuntimeError):
    """A run or a check failed on valid input. The command exits with status 1.

    Examples
    --------
    >>> ghdask.run({"cells": {"a": {"loss": stats.expon()}}, "draws": 10**12}, "huge")
    Traceback (most recent call last):
    ghdask.errors.RunError: the run needs ... GB more ...
    """


@dataclass(frozen=True)
class Problem:
    """One thing that is wrong with the input: its cause and its remedy."""

    text: str
    # Keys that get past it with nothing that only the user can know. A draft sets them.
    settings: Mapping[str, Any] = field(default_factory=dict)

    def about(self, subject: str) -> "Problem":
        return replace(self, text=f"{subject}: {self.text}")


class Refusal(InputError):
    """All the problems that were found, one a line."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = list(problems)
        lines = list(dict.fromkeys(problem.text for problem in problems))
        if len(lines) > _MOST_LISTED:
            lines[_MOST_LISTED:] = [f"and {len(lines) - _MOST_LISTED} more"]
        super().__init__("\n".join(lines))

    def __reduce__(self) -> tuple[Any, ...]:
        return Refusal, (self.problems,)


def problems_of(error: InputError) -> list[Problem]:
    return error.problems if isinstance(error, Refusal) else [Problem(str(error))]


class Problems(list[Problem]):
    """Problems that are gathered while the checks go on, so that one refusal can list them all."""

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """An InputError ends the block, and is kept for later."""
        try:
            yield
        except InputError as error:
            self.extend(problems_of(error))

    def refuse(self) -> None:
        if self:
            raise Refusal(self) from None


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Name the key, cell or file that an InputError raised inside is about."""
    try:
        yield
    except Refusal as refusal:
        raise Refusal([problem.about(subject) for problem in refusal.problems]) from None
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    choices = list(known)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    listed = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    return InputError(f"unknown {kind} {name!r}; {hint}Choose from: {listed or 'none'}")


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Turn a missing optional package into the command that installs it."""
    try:
        yield
    except ImportError:
        raise InputError(
            f"{purpose} needs the {extra} extra; in the source folder run: pip install '.[{extra}]'"
        ) from None

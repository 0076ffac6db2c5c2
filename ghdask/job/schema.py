"""The job: every key, its default and its limits. The laws' own keys are checked where they are built."""

import datetime
import math
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from ghdask.errors import InputError, unknown
from ghdask.job.toml import read_toml, with_files_beside
from ghdask.specs import require_shallow


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"is {str(value).lower()}; give a number")
    return value


Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Real = Annotated[float, BeforeValidator(_not_a_flag)]
Label = Annotated[str, Field(min_length=1, max_length=200)]
Table = dict[str, Any]
MAX_FAILURES = 0.05
# With `precision`, `draws` is only the most, and this unless the job gives it.
_MOST_DRAWS = 100_000_000
S = TypeVar("S", bound=BaseModel)


def checked_levels(levels: list[float]) -> list[float]:
    for level in levels:
        if not 0 < level < 1:
            hint = f"write {level:g}% as {level / 100:.10g}" if 1 < level < 100 else "such as 0.999"
            raise InputError(f"{level:g} is not a level; give a probability strictly between 0 and 1: {hint}")
    if not 1 <= len(levels) <= 200 or len(set(levels)) < len(levels):
        raise InputError("give from 1 to 200 levels, each once")
    return levels


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, keys: Any) -> Any:
        if isinstance(keys, Mapping):
            strays = [key for key in keys if key not in cls.model_fields]
            if strays:
                raise InputError("\n".join(str(unknown("key", key, cls.model_fields)) for key in strays))
        return keys


def _dotted_key(location: tuple[int | str, ...]) -> str:
    # Parts such as "list[str]" name a branch of a union, not a key.
    parts = [str(part) for part in location]
    return ".".join(part for part in parts if part not in ("str", "int", "float") and "[" not in part)


def _in_our_words(problem: Mapping[str, Any]) -> str:
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "value_error":  # One of our own checks.
        return message
    if problem["type"] == "missing":
        return "is missing; add it"
    wanted = message.replace("Input should", "it should").replace("dictionary", "table")
    wanted = wanted.split(" or instance of")[0]
    return f"is {str(problem['input'])[:60]!r}; {wanted}"


def explained(error: ValidationError) -> InputError:
    """Pydantic's findings as one line for each key."""
    messages: dict[str, str] = {}
    for problem in error.errors():
        messages.setdefault(_dotted_key(problem["loc"]), _in_our_words(problem))
    lines = [f"{key}: {line}" if key else line for key, message in messages.items() for line in message.split("\n")]
    return InputError("\n".join(lines))


def validated(section: type[S], keys: Mapping[str, Any]) -> S:
    try:
        return section(**keys)
    except ValidationError as error:
        raise explained(error) from None


Positive = Annotated[Real, Field(gt=0)]
TailStart = Positive | Literal["auto", "threshold"]


def _by_year(table: Mapping[Any, Any], other_keys: tuple[str, ...] = ()) -> dict[str, Any]:
    """TOML's keys are text, and Python's may be numbers."""
    for key in table:
        if not (str(key).isdigit() or key in other_keys):
            raise ValueError(f"has the key {key!r}; give years, as in {{ 2023 = 0.9, 2024 = 1.0 }}")
    return {str(key): value for key, value in table.items()}


class LossFile(Section):
    file: Any
    amount: str | list[str]
    cell: str | list[str] | None = None
    threshold: Real | Literal["unknown"] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    skip_bad_rows: bool = False
    pool: dict[str, list[str]] = Field(default={})
    where: Table | None = None
    exclude: Table | None = None
    duplicates: Literal["drop", "keep"] | None = None
    event: str | list[str] | None = None
    event_rows: Literal["add", "latest"] = "add"
    recoveries: str | None = None
    currency: str | None = None
    rates: dict[str, Positive] | str | None = None


class Data(LossFile):
    date: str | None = None
    booking_date: str | None = None
    date_format: str | None = None
    years: Annotated[Real, Field(gt=0, le=1000)] | None = None
    start: datetime.date | None = None
    end: datetime.date | None = None
    period: Literal["month", "quarter", "year"] | None = None
    external: LossFile | None = None
    insurance: str | None = None
    inflation: Real | dict[str, Positive] | None = None
    threshold_column: str | None = None
    limit: Positive | str | None = None
    exposure: dict[str, Annotated[Real, Field(ge=0)]] | None = None
    unknown_amounts: Literal["count"] | None = None

    @field_validator("inflation", mode="before")
    @classmethod
    def _a_rate_or_an_index(cls, value: Any) -> Any:
        if isinstance(value, Mapping):
            return _by_year(value)
        if isinstance(value, int | float) and not -0.5 < value < 1:
            raise ValueError(f"is {value:g}; give a yearly rate, such as 0.03 for 3%, or a table of index values")
        return value

    @field_validator("exposure", mode="before")
    @classmethod
    def _years_and_next(cls, value: Any) -> Any:
        if isinstance(value, Mapping) and value.get("next") == 0:
            raise ValueError("has next = 0, which leaves no business to hold capital for; give next year's size")
        return _by_year(value, ("next",)) if isinstance(value, Mapping) else value

    @field_validator("start", "end", mode="before")
    @classmethod
    def _a_day(cls, value: Any) -> Any:
        if isinstance(value, int | float) or (isinstance(value, str) and value.strip().isdigit()):
            raise ValueError(f"is {value}; give a whole date, such as 2020-12-31")
        return value


class CellFit(Section):
    # The keys of [fit], as they apply to one cell.
    model: Literal["compound", "totals"] = "compound"
    frequency: Literal["poisson", "negbin"] = "poisson"
    severity: str = "gh"
    candidates: list[str] | None = None
    cap: Annotated[Real, Field(gt=0)] | None = None
    estimator: str = "mle"
    approach: str = "truncated"
    options: Table = Field(default={})
    gross_up: bool = False
    trend: bool = False
    totals_threshold: Real | None = None
    external_weight: Annotated[Real, Field(gt=0, lt=1)] | None = None
    weight: Annotated[Real, Field(ge=0)] | Literal["count-share"] = 1.0
    tail_start: TailStart = "auto"

    @field_validator("tail_start", mode="before")
    @classmethod
    def _a_start(cls, value: Any) -> Any:
        is_amount = isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
        if not is_amount and not (isinstance(value, str) and value in ("auto", "threshold")):
            raise ValueError(f'is {value!r}; give "auto", "threshold" or an amount above 0')
        return value


class Fitting(CellFit):
    tests: Annotated[Whole, Field(ge=0, le=10**6)] = 99
    copula_tests: Annotated[Whole, Field(ge=0, le=10**6)] = 0
    cells: dict[str, CellFit] = Field(default={})

    @property
    def gives_cells_a_tail_start(self) -> bool:
        return any("tail_start" in keys.model_fields_set for keys in self.cells.values())

    @property
    def gives_tail_start(self) -> bool:
        return "tail_start" in self.model_fields_set or self.gives_cells_a_tail_start

    @property
    def uses_auto(self) -> bool:
        return any(keys.severity == "auto" for keys in (self, *self.cells.values()))


class Bootstrap(Section):
    replications: Annotated[Whole, Field(ge=2, le=10**6)] = 500
    draws: Annotated[Whole, Field(ge=100, le=10**7)] = 100_000
    kind: Literal["nonparametric", "parametric"] = "nonparametric"
    max_failures: Annotated[Real, Field(ge=0, lt=1)] = MAX_FAILURES


class Basel(Section):
    business_indicator: Annotated[Real, Field(gt=0)]
    euros_per_unit: Annotated[Real, Field(gt=0)] = 1.0
    mean_annual_loss: Annotated[Real, Field(ge=0)] | None = None
    floor: Literal[20_000, 100_000] | None = None
    multiplier: Literal[1] | None = None


class ModelKeys(Section):
    """The keys that a model is made from. `calibrate` is given no others."""

    unit: Label | None = None
    sampling: Literal["events", "totals"] = "events"
    periods: Annotated[Whole, Field(ge=1, le=10_000)] | None = None
    cells: dict[str, Table] = Field(default={})
    shocks: Annotated[dict[str, Table], Field(max_length=2000)] = Field(default={})
    dependence: Annotated[dict[str, Table], Field(min_length=1, max_length=100)] = Field(
        default={"independent": {"family": "independent"}}
    )
    covers: Annotated[dict[str, Table], Field(max_length=200)] | None = None
    scenarios: Annotated[dict[str, Table], Field(max_length=200)] | None = None
    insurance_cap: Annotated[Real, Field(ge=0, le=1)] | None = None
    data: Data | None = None
    fit: Fitting | None = None


class Job(ModelKeys):
    """A job, checked as it is made.

    Parameters
    ----------
    **keys
        Those of a job file. Laws may be tables, ghdask laws or SciPy distributions, and `data["file"]` a DataFrame.

    Examples
    --------
    >>> cell = {"frequency": stats.poisson(10), "severity": stats.lognorm(2)}
    >>> ghdask.Job(cells={"retail": cell}, draws=1e5).draws
    100000
    """

    title: Label | None = None
    seed: Annotated[Whole, Field(ge=0)] = 1
    draws: Annotated[Whole, Field(ge=1, le=10**12)] = 1_000_000
    precision: Annotated[Real, Field(gt=0, lt=1)] | None = None
    levels: list[Real] = Field(default=[0.95, 0.99, 0.999])
    chunk: Annotated[Whole, Field(ge=1, le=2**26)] | None = None
    store: Literal["cells", "total"] = "cells"
    method: Literal["simulation", "fft", "frft", "panjer", "convolution", "sla"] = "simulation"
    mean_correction: bool = True
    bounds: bool = False
    bootstrap: Bootstrap | None = None
    backtest: bool = False
    sensitivity: bool = False
    basel: Basel | None = None
    study: Table | None = None
    sweep: Table | None = None

    def __init__(self, **keys: Any) -> None:
        require_shallow(keys)
        if keys.get("precision") is not None:
            keys.setdefault("draws", _MOST_DRAWS)
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise explained(error) from None

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], **keys: Any) -> "Job":
        """Read a job file.

        Parameters
        ----------
        path : path
            The files that it names are relative to it.
        **keys
            Top-level keys that take the place of the file's.

        Examples
        --------
        >>> _ = Path("job.toml").write_text("seed = 7")
        >>> job = ghdask.Job.from_toml("job.toml", draws=500)
        >>> job.seed, job.draws
        (7, 500)
        """
        return cls(**with_files_beside(read_toml(Path(path)), Path(path)) | keys)

    _levels = field_validator("levels")(checked_levels)

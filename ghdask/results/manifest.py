"""manifest.json as named fields, for every kind of run and every release."""

import json
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ghdask.engine.contents import MANIFEST
from ghdask.errors import RunError
from ghdask.job.job_file import as_given, plain
from ghdask.job.schema import Job, explained


class Entry(BaseModel):
    # A later release's entries survive a rewrite.
    model_config = ConfigDict(extra="allow", defer_build=True)


class InputSummary(Entry):
    """A file that was read. A study's sample has only its digest and rows."""

    # Each file's SHA-256 by its name, where there are several.
    files: dict[str, str] = {}
    sha256: str
    rows: int
    used: int = 0
    period: str = "year"
    span: str | None = None
    # The number of rows, by the reason.
    left_out: dict[str, int] = {}
    # The numbers of the rows that skip_bad_rows passed over.
    skipped: list[int] = []


class CellCheck(Entry):
    """A cell's simulated VaR at each level, against that of its computed distribution."""

    dependence: str
    cell: str
    draws: int
    verdict: Literal["agrees", "disagrees", "not checked"]
    simulated: list[float | None] = []
    computed: list[float | None] = []


class Failures(Entry):
    failed: int
    # The number of replications, by the reason.
    reasons: dict[str, int]


class Stretch(Entry):
    """A run of the record's periods that is as long as a draw."""

    total: float
    # Its first month. Empty in an undated record, where `total` is the mean of such stretches.
    start: str
    # How many draws' lengths before the record's end it ended.
    age: float


class Grounds(Entry):
    """What the capital of a run with a record rests on."""

    # The length of a draw in words, such as "year".
    horizon: str
    # The worst of all, and then each later one that is the worst since its own time.
    worst: list[Stretch]
    has_trend: bool
    largest_loss: float
    # The one loss that is as rare as the capital.
    single_loss: float | None = None
    # Of capital at the level `shares_at`: what comes from experts and declared cells, and what of that has no doubt.
    shares_at: float
    assumed_share: float
    certain_share: float
    # What to advise if capital lies below the record, or far above it. A report at other levels needs them.
    remedy_if_low: str
    remedy_if_high: str


class PoolingEffect(Entry):
    """The VaR of the cells as if independent: each with the law from its own losses alone, and as fitted."""

    level: float
    alone: float
    together: float


@dataclass(frozen=True)
class Plot:
    """What a study or a sweep asks the report to draw: lines of `y` against `x`, or with `z` a map."""

    name: str
    title: str
    table: str
    x: str
    y: str
    # The columns that name the series and the panels.
    series: list[str] = field(default_factory=list)
    panels: list[str] = field(default_factory=list)
    # Only the rows with these values are drawn.
    where: dict[str, Any] = field(default_factory=dict)
    z: str = ""
    # The logarithmic axes: "x", "y" or "xy".
    log: str = ""


class Manifest(Entry):
    """A field is written once it is set or filled."""

    versions: dict[str, str | int] = {}
    job_as_given: dict[str, Any] = {}
    # A fit and a comparison have no job. Theirs holds the defaults, and a comparison's unit.
    job: Job = Field(default_factory=Job)
    # What the file has under "job" in its place: a fit's options, and a comparison's old and new folders.
    fit_request: dict[str, Any] = {}
    compared: tuple[str, str] | None = None
    # The main table, which tells the kind of run. "comparison" is that of `ghdask fit`.
    headline: Literal["risk", "comparison", "study", "sweep", "scaling", "changes"] = "risk"

    # As `Model.spec` gives it.
    model: dict[str, Any] = {}
    # By the job's key, such as "data" or "data.external".
    inputs: dict[str, InputSummary] = {}
    # The sums of reconciliation.csv, by source.
    reconciliation: dict[str, Any] = {}
    # The levels that the importance samples were drawn for.
    tilted_levels: list[float] = []
    checks: list[CellCheck] = []
    # A later report keeps the cells' notes, and works out the levels' notes again.
    cell_notes: dict[str, list[str]] = {}
    level_notes: list[str] = []
    bootstrap: Failures | None = None
    grounds: Grounds | None = None
    pooling_effect: PoolingEffect | None = None

    question: str = ""
    findings: list[str] = []
    plots: list[Plot] = []

    pool: dict[str, Any] = {}
    format_version: int = 1
    # Empty until the run is published.
    finished: str = ""
    notes: list[str] = []
    # Each step's seconds, and each store's tally of blocks.
    timings: dict[str, float | dict[str, Any]] = {}
    # The SHA-256 of each table, by its file's name.
    tables: dict[str, str] = {}

    @property
    def unit(self) -> str:
        return self.job.unit or ""

    @property
    def title(self) -> str:
        """A study's is only in the job as given."""
        return self.job.title or self.job_as_given.get("title", "")

    @property
    def data(self) -> InputSummary | None:
        """The bank's own losses."""
        return self.inputs.get("data")

    def job_entry(self) -> dict[str, Any]:
        """What the file has under "job"."""
        if self.fit_request:
            return self.fit_request
        if self.compared:
            return {"old": self.compared[0], "new": self.compared[1], **as_given(self.job)}
        if self.headline == "study":
            return plain({"seed": self.job.seed, "levels": self.job.levels, "study": self.job.study})
        # A stored job does not take on the defaults of keys that came after it.
        return as_given(self.job) if self.finished else plain(self.job)

    def entries(self) -> dict[str, Any]:
        """As JSON values."""
        self.model_fields_set.update(name for name, value in self if value and isinstance(value, dict | list))
        entries = self.model_dump(exclude_unset=True, exclude={"job", "fit_request", "compared"})
        return plain({"versions": self.versions, "job": self.job_entry(), **entries})


def read_manifest(content: bytes) -> Manifest:
    entries = json.loads(content)
    job = entries["job"]
    if entries.get("headline") == "comparison":
        entries |= {"job": {}, "fit_request": job}
    elif entries.get("headline") == "changes":
        entries["compared"] = job.pop("old", None), job.pop("new", None)
    try:
        return Manifest.model_validate(entries)
    except ValidationError as error:
        raise RunError(f"{MANIFEST} was edited, or is from a later ghdask: {explained(error)}") from None

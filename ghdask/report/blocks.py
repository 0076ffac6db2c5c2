"""The parts that a page is made of."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ghdask.workflows.results import Run
from ghdask.workflows.tables import Row

_MOST_ROWS = 400


@dataclass
class Block:
    """What is kept together on a printed page."""

    title: str = ""
    text: str = ""
    rows: Sequence[Row] = ()
    image: bytes = b""
    items: Sequence[str] = ()

    def __post_init__(self) -> None:
        if len(self.rows) > _MOST_ROWS:
            self.text += f" The first {_MOST_ROWS} of {len(self.rows):,} rows; the CSV file has them all."
            self.rows = self.rows[:_MOST_ROWS]


@dataclass
class Section:
    title: str
    blocks: list[Block] = field(default_factory=list)


def warning_blocks(run: Run) -> Iterator[Block]:
    yield Block(text="" if run.notes else "None.", items=run.notes)
    if verdicts := [check["verdict"] for check in run.manifest.get("checks", ())]:
        yield Block(
            text=f"{verdicts.count('agrees')} of {len(verdicts)} simulated cells agree with their computed laws."
        )

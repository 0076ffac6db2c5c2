"""Any job over a grid of values of its keys. Each point is a whole run, with the same seed, in points/."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ghdask.engine.batch import Batch, Trial, no_work
from ghdask.engine.contents import POINTS, read_contents
from ghdask.engine.folders import Folder, subfolder
from ghdask.engine.journal import published_view
from ghdask.engine.pool import Pool, at_once
from ghdask.engine.run_state import InnerRuns, RunState, claim, fingerprint
from ghdask.engine.store import Layout
from ghdask.errors import about
from ghdask.job.job_file import Point, place_of, plain, sweep_axes, sweep_points
from ghdask.job.schema import Job
from ghdask.mapping import Advance, step
from ghdask.notes import Note
from ghdask.results import Run, notes_of
from ghdask.results.csv_files import Columns
from ghdask.results.manifest import Manifest
from ghdask.results.run import untyped_rows_of
from ghdask.results.sweep_tables import point_rows, sweep_plots
from ghdask.workflows.workflow import Workflow, publish, work_through

# Gathered from the points, beside their main table.
_FURTHER_TABLES = ("bootstrap", "covers", "scenarios")
# The driver holds each running point's model and tables.
_MOST_AT_ONCE = 16


class _Gathered(NamedTuple):
    """What a sweep takes from one point."""

    rows: list[Columns]
    further: dict[str, list[Columns]]
    notes: list[Note]


class _Plan(NamedTuple):
    """What is kept of a point's workflow until it runs. Its batches have no work."""

    identity: dict[str, Any]
    batches: list[Batch]

    @classmethod
    def of(cls, workflow: Workflow) -> "_Plan":
        return cls(
            workflow.identity, [replace(one, work=no_work, trials=[], compiled=None) for one in workflow.batches]
        )

    @property
    def layouts(self) -> list[Layout]:
        return [batch.layout for batch in self.batches]


def _folder_name(point: Point) -> str:
    return f"{POINTS}/{fingerprint(plain(point.settings))[:12]}"


class Sweep(Workflow):
    """A point's workflow is made to be checked and made again to be run, as thousands would not fit in memory."""

    def __init__(self, job: Job, prepare: Callable[[Job], Workflow]) -> None:
        super().__init__()
        self._job = job
        self._prepare = prepare
        self._may_replace = False
        self._at_once = self._threads_a_point = 1
        self._points = sweep_points(job)
        self._plans: list[_Plan] = []
        with step("points checked", len(self._points)) as advance:
            for point in self._points:
                with about(place_of(point.settings)):
                    workflow = prepare(point.job)
                self._plans.append(_Plan.of(workflow))
                self.outputs.notes += [note.about(str(point)) for note in workflow.early_notes()]
                advance(1)
        self.identity = {"kind": "sweep"}
        self.outputs.manifest = Manifest(job=job, headline="sweep")

    def continuing(self, root: Folder, may_replace: bool = False) -> Workflow:
        self._may_replace = may_replace
        for place, point in enumerate(self._points):
            folder = subfolder(root, _folder_name(point))
            stored = read_contents(published_view(folder))
            marks = {layout.fingerprint for layout in self._plans[place].layouts}
            if stored and marks != {stored.stores[name].fingerprint for name in stored.active}:
                workflow = self._prepare(point.job).continuing(folder, may_replace)
                self._plans[place] = _Plan.of(workflow)
        return self

    def planned(self) -> list[Layout]:
        return [layout for plan in self._plans for layout in plan.layouts]

    def largest_point(self) -> tuple[Job, list[Layout]]:
        """The one with the most batches, and among those the most to store."""

        def size(place: int) -> tuple[int, int]:
            filled = [layout for layout in self._plans[place].layouts if layout.size]
            return len(filled), sum(layout.stored_bytes for layout in filled)

        place = max(range(len(self._points)), key=size)
        return self._points[place].job, self._plans[place].layouts

    def inner_runs(self) -> InnerRuns:
        by_point = zip(self._points, self._plans, strict=True)
        return {_folder_name(point): (plan.identity, plan.layouts) for point, plan in by_point}

    def trials(self, axis: str | None = None) -> list[Trial]:
        """Those of the first point, scaled by how much more all the points store."""
        first = self._prepare(self._points[0].job)
        items_of_first = sum(layout.size for layout in first.layouts() if axis in (None, layout.axis))
        items = sum(layout.size for layout in self.planned() if axis in (None, layout.axis))
        scale = items / items_of_first if items_of_first else len(self._points)
        return [replace(trial, time_scale=scale * trial.time_scale) for trial in first.trials(axis)]

    def compile(self) -> None:
        self._prepare(self._points[0].job).compile()

    def follow(self, threads: int) -> None:
        self._at_once = min(len(self._points), threads, _MOST_AT_ONCE)
        self._threads_a_point = math.ceil(threads / self._at_once)
        for plan in self._plans:
            plan.batches[:] = [batch.for_pool(self._threads_a_point) for batch in plan.batches]

    def _run_point(self, point: Point, state: RunState, pool: Pool) -> Run:
        folder = subfolder(state.root, _folder_name(point))
        workflow = self._prepare(point.job).continuing(folder, self._may_replace)
        workflow.follow(self._threads_a_point)
        may_replace = _folder_name(point) in state.points_to_replace
        with claim(folder, workflow.identity, workflow.layouts(), may_replace) as own_state:
            work_through(workflow, own_state, pool, is_one_of_many=True)
            return publish(workflow.outputs, own_state, lambda _: {})

    def _gathered(self, state: RunState, pool: Pool, advance: Advance, point: Point) -> _Gathered:
        run = self._run_point(point, state, pool)
        advance(1)
        place = point.columns | {"point": _folder_name(point)}
        further = {table: [place | row for row in untyped_rows_of(run, table)] for table in _FURTHER_TABLES}
        return _Gathered(point_rows(place, run), further, [note.about(str(point)) for note in notes_of(run)])

    def conclude(self, state: RunState, pool: Pool) -> None:
        # A value that is repeated gives equal points, which share a folder.
        distinct = {_folder_name(point): point for point in self._points}
        with pool.progress("points run", len(distinct), if_slow=True) as advance:
            gathered = at_once(partial(self._gathered, state, pool, advance), list(distinct.values()), self._at_once)
        by_folder = dict(zip(distinct, gathered, strict=True))
        points = [by_folder[_folder_name(point)] for point in self._points]
        rows = [row for point in points for row in point.rows]
        self.outputs.add_as("sweep", rows)
        for table in _FURTHER_TABLES:
            self.outputs.add_as(f"sweep_{table}", [row for point in points for row in point.further[table]])
        self.outputs.notes += [note for point in points for note in point.notes]
        self.outputs.manifest.plots = sweep_plots(sweep_axes(self._job), rows[0])

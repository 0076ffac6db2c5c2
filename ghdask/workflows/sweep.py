"""Any job over a grid of values of its keys. Each point is a whole run, with the same seed, in points/."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ghdask.engine.batch import Trial
from ghdask.engine.contents import POINTS, read_contents
from ghdask.engine.folders import Folder, subfolder
from ghdask.engine.journal import published_view
from ghdask.engine.pool import Pool
from ghdask.engine.run_state import InnerRuns, RunState, claim, fingerprint
from ghdask.engine.store import Layout
from ghdask.errors import about
from ghdask.job.job_file import Point, place_of, plain, sweep_axes, sweep_points
from ghdask.job.schema import Job
from ghdask.mapping import step
from ghdask.results import Run, notes_of
from ghdask.results.csv_files import Columns
from ghdask.results.manifest import Manifest
from ghdask.results.run import untyped_rows_of
from ghdask.results.sweep_tables import point_rows, sweep_plots
from ghdask.workflows.workflow import Workflow, publish, work_through

# Gathered from the points, beside their main table.
_FURTHER_TABLES = ("bootstrap", "covers", "scenarios")


def _folder_name(point: Point) -> str:
    return f"{POINTS}/{fingerprint(plain(point.settings))[:12]}"


class Sweep(Workflow):
    """A point's workflow is made to be checked and made again to be run, as thousands would not fit in memory."""

    def __init__(self, job: Job, prepare: Callable[[Job], Workflow]) -> None:
        super().__init__()
        self._job = job
        self._prepare = prepare
        self._may_replace = False
        self._points = sweep_points(job)
        self._plans: list[tuple[dict[str, Any], list[Layout]]] = []
        with step("points checked", len(self._points)) as advance:
            for point in self._points:
                with about(place_of(point.settings)):
                    workflow = prepare(point.job)
                self._plans.append((workflow.identity, workflow.layouts()))
                self.outputs.notes += [note.about(str(point)) for note in workflow.early_notes()]
                advance(1)
        self.identity = {"kind": "sweep"}
        self.outputs.manifest = Manifest(job=job, headline="sweep")

    def continuing(self, root: Folder, may_replace: bool = False) -> Workflow:
        self._may_replace = may_replace
        for place, point in enumerate(self._points):
            folder = subfolder(root, _folder_name(point))
            stored = read_contents(published_view(folder))
            marks = {layout.fingerprint for layout in self._plans[place][1]}
            if stored and marks != {stored.stores[name].fingerprint for name in stored.active}:
                workflow = self._prepare(point.job).continuing(folder, may_replace)
                self._plans[place] = (workflow.identity, workflow.layouts())
        return self

    def planned(self) -> list[Layout]:
        return [layout for _, layouts in self._plans for layout in layouts]

    def inner_runs(self) -> InnerRuns:
        return dict(zip(map(_folder_name, self._points), self._plans, strict=True))

    def trials(self, axis: str | None = None) -> list[Trial]:
        """Those of the first point, scaled by how much more all the points store."""
        first = self._prepare(self._points[0].job)
        items_of_first = sum(layout.size for layout in first.layouts() if axis in (None, layout.axis))
        items = sum(layout.size for layout in self.planned() if axis in (None, layout.axis))
        scale = items / items_of_first if items_of_first else len(self._points)
        return [replace(trial, time_scale=scale * trial.time_scale) for trial in first.trials(axis)]

    def compile(self) -> None:
        self._prepare(self._points[0].job).compile()

    def _run_point(self, point: Point, state: RunState, pool: Pool) -> Run:
        folder = subfolder(state.root, _folder_name(point))
        workflow = self._prepare(point.job).continuing(folder, self._may_replace)
        may_replace = _folder_name(point) in state.points_to_replace
        with claim(folder, workflow.identity, workflow.layouts(), may_replace) as own_state:
            work_through(workflow, own_state, pool, is_one_of_many=True)
            return publish(workflow.outputs, own_state, lambda _: {})

    def conclude(self, state: RunState, pool: Pool) -> None:
        rows = []
        further: dict[str, list[Columns]] = {table: [] for table in _FURTHER_TABLES}
        for point in self._points:
            run = self._run_point(point, state, pool)
            place = point.columns | {"point": _folder_name(point)}
            rows += point_rows(place, run)
            for table, gathered in further.items():
                gathered += [place | row for row in untyped_rows_of(run, table)]
            self.outputs.notes += [note.about(str(point)) for note in notes_of(run)]
        self.outputs.add_as("sweep", rows)
        for table, gathered in further.items():
            self.outputs.add_as(f"sweep_{table}", gathered)
        self.outputs.manifest.plots = sweep_plots(sweep_axes(self._job), rows[0])

"""What each release recorded, and how closely it is held. To add one, see record.py."""

import json
import shutil
import tarfile
import tomllib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

HERE = Path(__file__).parent

EXACT = 1e-9
# Another processor or library has other last bits in each quantile table and FFT.
OTHER_TABLES = 1e-7
# It also ends a search on other last bits, and standard errors are differences of those.
OTHER_SEARCH = 1e-3

FIT = ["fit", "losses.csv", "--amount", "Synthetic loss", "--threshold", 1000, "--tests", 3, "--bootstrap", 4]
PREDICTION = [*FIT, "--family", "lognormal", "--predict", "0,1000"]


@dataclass(frozen=True)
class Case:
    """The job jobs/NAME.toml, unless it is a command or a comparison."""

    # On a machine whose arithmetic is not known to be the recording one's. On that one it is EXACT.
    tolerance: float
    command: list | None = None
    compares: tuple[str, str] | None = None
    # Whether runs/ has its folder.
    stored: bool = False
    # Compiled quantile tables are most of a folder's size, so only some stored runs keep them. Both kinds are valid.
    keeps_quantile_tables: bool = False
    # The tables whose figures are not held. Their columns are.
    unpinned: tuple[str, ...] = ()
    # By table, the columns that are not held, and a query for the rows that are.
    loose_columns: dict[str, list[str]] = field(default_factory=dict)
    rows: dict[str, str] = field(default_factory=dict)
    long: bool = False
    # Whether `auto` has a part in it. Its figures are then held with tail_start = "threshold".
    uses_auto: bool = False
    # False where an Archimedean copula or a vine has a part in its draws, which then hold only to the tolerance.
    keeps_bits: bool = True


@dataclass(frozen=True)
class Release:
    name: str
    folder: Path
    cases: dict[str, Case]

    @cached_property
    def surface(self):
        return json.loads((self.folder / "surface.json").read_text())

    @property
    def jobs(self):
        return self.folder / "jobs"

    def job_keys(self, name):
        return tomllib.loads((self.jobs / f"{name}.toml").read_text())

    def tables(self, name):
        """The folder of a case's recorded tables."""
        apart = self.folder / "tables" / name
        return apart if apart.exists() else self.folder / "runs" / name

    def unpack(self, name, parent):
        """A copy of a stored run."""
        stored = self.folder / "runs" / name
        if stored.is_dir():
            return shutil.copytree(stored, parent / name)
        with tarfile.open(stored.with_suffix(".tar.xz")) as archive:
            archive.extractall(parent / name, filter="data")
        return parent / name


# Other tests read this release's jobs/ and runs/, so its files lie at the top.
FIRST = Release(
    "20bf08f",
    HERE,
    {
        "declared": Case(OTHER_TABLES),
        "totals": Case(OTHER_TABLES),
        "methods": Case(OTHER_TABLES),
        # It summed the losses above the modelling threshold, not above Basel's floor, so these were wrong.
        # tests/records/test_basel_losses.py pins the right values.
        "fitted": Case(
            OTHER_SEARCH, stored=True, loose_columns={"basel": ["mean_annual_loss", "multiplier", "capital"]}
        ),
        "sweep": Case(OTHER_TABLES, stored=True),
        "study": Case(OTHER_SEARCH, stored=True),
        # `ghdask fit` now shows one more family.
        "fit": Case(OTHER_SEARCH, FIT, rows={"comparison": "family != 'auto'", "fit": "family != 'auto'"}),
        "prediction": Case(OTHER_SEARCH, PREDICTION),
    },
)

SECOND = Release(
    "8ff12a4",
    HERE / "8ff12a4",
    {
        "pooled": Case(OTHER_SEARCH, stored=True, uses_auto=True),
        # A note speaks of adding back small losses, though nothing is added here.
        "checked": Case(OTHER_SEARCH, stored=True, unpinned=("notes",)),
        "vine": Case(OTHER_SEARCH, stored=True, keeps_quantile_tables=True, keeps_bits=False),
        # It validated the law as it was before the blend.
        "insured": Case(OTHER_SEARCH, stored=True, keeps_quantile_tables=True, unpinned=("validation",)),
        # Its checks against the record were wrong under limits and moving thresholds.
        "terms": Case(
            OTHER_SEARCH,
            stored=True,
            unpinned=("validation", "years", "goodness", "reconciliation", "diversification", "notes"),
        ),
        "sharded": Case(OTHER_TABLES, stored=True),
        "tower": Case(OTHER_TABLES),
        "before": Case(OTHER_TABLES, stored=True),
        "after": Case(OTHER_TABLES, stored=True),
        "changes": Case(OTHER_SEARCH, compares=("before", "after"), stored=True),
        "sharp": Case(OTHER_SEARCH, keeps_bits=False),
        "laws": Case(OTHER_TABLES),
        # What it added back at a higher threshold was wrong.
        "sensitive": Case(
            OTHER_SEARCH,
            unpinned=("notes",),
            rows={"sensitivity": "~change.str.startswith('threshold')"},
            long=True,
            uses_auto=True,
        ),
        "fit": Case(OTHER_SEARCH, FIT, long=True, uses_auto=True),
        "prediction": Case(OTHER_SEARCH, PREDICTION),
        # Its figures are timings.
        "scale": Case(EXACT, ["scale", "laws.toml", "--workers", 1], unpinned=("scaling", "notes"), long=True),
    },
)

RELEASES = [FIRST, SECOND]

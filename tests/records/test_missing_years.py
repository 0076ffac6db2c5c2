"""Years whose amounts are blank, and years that were not recorded at all."""

import pytest

from ghdask.results import notes_of
from tests.records.loading import day, load, losses, notes, write
from tests.support import run_job
from tests.synthetic import data_table, monthly_losses


@pytest.mark.parametrize("year, keys", [(2021, {}), (2024, {"end": "2024-12-31"})])
def test_a_year_of_blank_amounts_is_told(tmp_path, year, keys):
    rows = [[day(row), "" if day(row).year == year else x] for row, x in enumerate(losses(300))]
    path = write(tmp_path, [["Date", "Loss"], *rows])
    blanks = sum(x == "" for _, x in rows)
    text = notes(load(path, skip_bad_rows=True, **keys))["skipped-period"]
    assert text.startswith(f"{blanks} of the {blanks} rows of {year} were skipped")
    assert "skipped-period" not in notes(load(path, unknown_amounts="count", **keys))


@pytest.mark.parametrize("blanks", [range(1, 300, 2), range(6, 10)])
def test_scattered_or_few_blanks_are_no_missing_year(tmp_path, blanks):
    rows = [[day(row), "" if row in blanks else x] for row, x in enumerate(losses(300))]
    assert "skipped-period" not in notes(load(write(tmp_path, [["Date", "Loss"], *rows]), skip_bad_rows=True))


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_a_year_with_an_exposure_of_0_is_as_if_it_had_never_been(tmp_path, kind):
    whole = monthly_losses(84)
    year = whole.date.str[:4].astype(int)
    exposure = {one: int(one != 2013) for one in range(2010, 2017)} | {"next": 1}
    # The same losses, with the later years moved up to close the gap.
    closed = whole[year != 2013].assign(date=(year - (year > 2013)).astype(str) + whole.date.str[4:])
    job = {
        "fit": {"severity": "lognormal", "frequency": "negbin", "tests": 0},
        "dependence": {"g": {"family": "gaussian"}},
        "bootstrap": {"replications": 4, "draws": 4096, "kind": kind},
        "draws": 4096,
    }
    stray = whole[(year != 2013) | (whole.index == whole.index[year == 2013][0])]
    gapped = run_job(tmp_path / "a", data=data_table(stray) | {"exposure": exposure}, **job)
    plain = run_job(tmp_path / "b", data=data_table(closed), **job)
    assert gapped.risk["var"].tolist() == pytest.approx(plain.risk["var"].tolist(), rel=1e-6)
    assert gapped.table("validation").check.tolist() == plain.table("validation").check.tolist()
    assert {note.code for note in notes_of(gapped)} ^ {note.code for note in notes_of(plain)} == {
        "years-left-out",
        "rows-left-out",
    }


def test_a_year_of_zeros_is_told(tmp_path):
    rows = [[day(row), 0 if day(row).year == 2022 else x] for row, x in enumerate(losses(300))]
    assert "rows of 2022" in notes(load(write(tmp_path, [["Date", "Loss"], *rows])))["skipped-period"]

"""Years whose amounts are blank, and years that were not recorded at all."""

import pytest

from tests.records.loading import day, load, losses, notes, write


@pytest.mark.parametrize("year, keys", [(2021, {}), (2024, {"end": "2024-12-31"})])
def test_a_year_of_blank_amounts_is_told(tmp_path, year, keys):
    rows = [[day(row), "" if day(row).year == year else x] for row, x in enumerate(losses(300))]
    path = write(tmp_path, [["Date", "Loss"], *rows])
    blanks = sum(x == "" for _, x in rows)
    text = notes(load(path, skip_bad_rows=True, **keys))["skipped-period"]
    assert text.startswith(f"{blanks} of the {blanks} rows of {year} were skipped")
    assert "skipped-period" not in notes(load(path, unknown_amounts="count", **keys))


def test_scattered_blanks_are_no_missing_year(tmp_path):
    rows = [[day(row), "" if row % 2 else x] for row, x in enumerate(losses(300))]
    assert "skipped-period" not in notes(load(write(tmp_path, [["Date", "Loss"], *rows]), skip_bad_rows=True))

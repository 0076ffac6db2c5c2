"""One refusal lists everything that is wrong."""

import pytest

import ghdask
from ghdask.fitting.calibration import calibrate
from tests.records.loading import day, load, losses, write
from tests.synthetic import data_table, monthly_losses


def lines_of(refused):
    with pytest.raises(ghdask.InputError) as refusal:
        refused()
    return str(refusal.value).splitlines()


def test_strays_at_both_ends_missing_rates_and_bad_rows_of_each_kind(tmp_path):
    rows = [[day(row), x, "EUR"] for row, x in enumerate(losses(200))]
    rows += [["1999-05-05", 7, "EUR"], ["2091-05-05", 7, "EUR"], [day(3), 5, "USD"], [day(3), 5, "JPY"]]
    rows += [[day(row), "", "EUR"] for row in range(9)] + [["", 11, "EUR"]]
    path = write(tmp_path, [["Date", "Loss", "Ccy"], *rows])
    keys = {"currency": "Ccy", "rates": {"EUR": 1}}
    late, early, dollars, yen, bad = lines_of(lambda: load(path, **keys))
    assert "2091-05-05" in late and "`end` to 2023-04-30" in late
    assert "1999-05-05" in early and "`start` to 2020-01-01" in early
    assert "line 204 is in 'USD'" in dollars and "line 205 is in 'JPY'" in yen
    assert "line 206 has a blank or unreadable amount" in bad and "line 215 has a blank or unreadable date" in bad

    keys |= {"rates": {"EUR": 1, "USD": 1, "JPY": 1}, "start": "2020-01-01", "end": "2023-04-30", "skip_bad_rows": True}
    assert load(path, **keys).summary.used == 202


def test_columns_that_can_be_read_two_ways_hide_no_bad_row(tmp_path):
    rows = [["03/04/2020", "1.234"], ["05/06/2020", "2.500"], ["07/08/2020", "oops"]]
    amounts, dates, bad = lines_of(lambda: load(write(tmp_path, [["Date", "Loss"], *rows], ";")))
    assert "Set decimal" in amounts and "Set date_format" in dates and bad.startswith("line 4 has a blank")


def test_every_missing_column_and_unknown_key(tmp_path):
    path = write(tmp_path, [["Datum", "Los"], [day(0), 1]])
    assert [line.split(";")[0] for line in lines_of(lambda: load(path))] == [
        "unknown column 'Loss'",
        "unknown column 'Date'",
    ]
    found = lines_of(lambda: ghdask.Job(bootstrap={"kinds": 1, "drawz": 2}))
    assert [line.split(";")[0] for line in found] == [f"bootstrap: unknown key '{key}'" for key in ("kinds", "drawz")]


def test_every_cell_that_cannot_be_fitted():
    job = ghdask.Job(data=data_table(monthly_losses(12)), fit={"severity": "lognormal", "cap": 100})
    assert [line.split(":")[0] for line in lines_of(lambda: calibrate(job))] == ["cell 'damage'", "cell 'fraud'"]

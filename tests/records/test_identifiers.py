"""Long identifiers stay exact, or are refused where the file has already rounded them."""

import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest

from ghdask import InputError
from tests.records.loading import day, load, losses, notes, used, write

AMOUNTS = losses(30)
DAYS = [day(row) for row in range(30)]
IDENTIFIERS = [None, *range(7 * 10**17 + 1, 7 * 10**17 + 30)]


def frame(identifiers):
    return pd.DataFrame({"Id": identifiers, "Date": DAYS, "Loss": AMOUNTS})


def test_each_format_keeps_18_digits(tmp_path):
    table = pyarrow.table({"Id": pyarrow.array(IDENTIFIERS, pyarrow.int64()), "Date": DAYS, "Loss": AMOUNTS})
    pyarrow.parquet.write_table(table, tmp_path / "l.parquet")
    as_text = frame([str(one or "") for one in IDENTIFIERS])
    as_text.to_csv(tmp_path / "l.csv", index=False)
    as_text.to_excel(tmp_path / "l.xlsx", index=False)
    for source in (*tmp_path.iterdir(), frame(pd.array(IDENTIFIERS, "Int64"))):
        assert used(load(source, event="Id")) == sorted(AMOUNTS)


def test_identifiers_that_were_rounded_are_refused(tmp_path):
    floats = frame(pd.Series(IDENTIFIERS, dtype=float))
    floats.to_excel(tmp_path / "l.xlsx", index=False)
    floats.to_csv(tmp_path / "floats.csv", index=False)
    for source in (*tmp_path.iterdir(), floats):
        with pytest.raises(InputError, match=r"identifiers in 'Id' have lost digits"):
            load(source, event="Id")


def test_identifiers_that_all_end_in_zeros_are_questioned(tmp_path):
    cut_short = [one // 10 * 1000 for one in range(10**15 + 10, 10**15 + 40)]
    path = write(tmp_path, [["Id", "Date", "Loss"], *zip(cut_short, DAYS, AMOUNTS, strict=True)])
    assert "identifiers-rounded" in notes(load(path, event="Id"))

"""Repeated rows, and files that overlap."""

import numpy as np
import pandas as pd
import pytest

from ghdask import InputError
from tests.records.loading import load, notes, used


def ledger(size=400, seed=1, tariff=None):
    random = np.random.default_rng(seed)
    amounts = random.lognormal(8, 1.5, size).round(2) if tariff is None else random.choice(tariff, size)
    days = np.datetime64("2018-01-01") + np.sort(random.integers(0, 1461, size)).astype("timedelta64[D]")
    return pd.DataFrame({"Ref": [f"R{row}" for row in range(size)], "Date": days.astype(str), "Loss": amounts})


def extracts(tmp_path, *frames):
    for number, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"part{number}.csv", index=False)
    return str(tmp_path / "part*.csv")


@pytest.mark.parametrize("keys", [{}, {"event": "Ref"}])
@pytest.mark.parametrize("tariff", [None, [100.0, 250, 500, 750, 1000, 2500, 5000, 9000]])
def test_an_overlap_stops_the_run_in_any_layout_until_the_job_settles_it(tmp_path, keys, tariff):
    whole = ledger(tariff=tariff).drop_duplicates(["Date", "Loss"])
    first, second = whole[:250].assign(Extracted="May"), whole[200:].assign(Extracted="June")
    second["Date"] = pd.to_datetime(second.Date).dt.strftime("%d %b %Y")
    files = extracts(tmp_path, first, second.iloc[::-1, ::-1])
    with pytest.raises(InputError, match=r"files overlap: 50 rows of part1.csv .* of part0.csv.*duplicates"):
        load(files, **keys)
    dropped = load(files, duplicates="drop", **keys)
    assert used(dropped) == sorted(whole.Loss)
    assert dropped.summary.left_out == {"a repeat of an earlier row": 50}
    assert "repeats-dropped-in-doubt" not in notes(dropped)
    kept = load(files, duplicates="keep", **keys)
    assert sum(used(kept)) == pytest.approx(first.Loss.sum() + second.Loss.sum())
    assert not {"repeated-rows", "rows-alike"} & notes(kept).keys()


@pytest.mark.parametrize("seed", range(10))
def test_round_amounts_in_separate_files_are_no_overlap(tmp_path, seed):
    whole = ledger(3000, seed, tariff=np.geomspace(10, 1e5, 40).round(-1))[["Date", "Loss"]]
    is_first = np.random.default_rng(seed).random(3000) < 0.7
    loaded = load(extracts(tmp_path, whole[is_first], whole[~is_first]))
    assert used(loaded) == sorted(whole.Loss) and "rows-alike" in notes(loaded)
    assert "repeats-dropped-in-doubt" in notes(load(whole, duplicates="drop"))


def test_repeats_in_one_file_warn_with_their_money_and_can_be_dropped():
    whole = ledger()
    doubled = pd.concat([whole, whole[10:13]])
    text = notes(load(doubled))["repeated-rows"]
    assert "3 of the rows" in text and "row 401 repeats row 11" in text and f"{whole.Loss[10:13].sum():,.0f}" in text
    assert used(load(doubled, duplicates="drop")) == sorted(whole.Loss)
    assert "repeated-rows" not in notes(load(doubled, threshold=whole.Loss[10:13].max() + 1))


@pytest.mark.parametrize("column, other", [("Ref", "R999"), ("Date", "2018-01-01 17:30"), ("Back", 5)])
def test_a_row_that_differs_anywhere_is_no_repeat(column, other):
    whole = ledger().assign(Back=0)
    whole.loc[0, "Date"] = "2018-01-01 09:00"
    loaded = load(pd.concat([whole, whole[:1].assign(**{column: other})]), recoveries="Back", duplicates="drop")
    assert loaded.summary.used == 401


def test_a_file_that_is_listed_twice_can_be_dropped(tmp_path):
    assert load(extracts(tmp_path, ledger(), ledger()), duplicates="drop").summary.used == 400


def test_equal_amounts_with_nothing_beside_them_are_only_ties():
    ties = pd.DataFrame({"Loss": [5.0, 5, 5, 7, 7]})
    assert notes(load(ties, date=None, years=1)) == {}


def test_a_second_loss_of_one_amount_and_day_survives_an_overlap(tmp_path):
    whole = ledger()
    twin = whole[249:250].assign(Ref="new")
    files = extracts(tmp_path, whole[:250], pd.concat([whole[200:], twin]))
    assert used(load(files, duplicates="drop")) == sorted([*whole.Loss, *twin.Loss])


@pytest.mark.parametrize("coarsen", [lambda x: np.floor(x + 0.5), lambda x: x.astype("float32").astype(float)])
def test_an_overlap_shows_through_a_coarser_extract(tmp_path, coarsen):
    whole = ledger()
    files = extracts(tmp_path, whole[:250], whole[200:].assign(Loss=coarsen(whole.Loss[200:])))
    assert load(files, duplicates="drop").summary.used == 400


def test_rows_with_identifiers_of_their_own_are_no_overlap(tmp_path):
    loaded = load(extracts(tmp_path, ledger(), ledger().assign(Ref=range(400))[:50]), duplicates="drop")
    assert loaded.summary.used == 450 and "'Ref' tells them apart" in notes(loaded)["files-alike"]

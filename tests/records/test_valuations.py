"""Rows that give an event's cost to date, and what else the columns that a job does not name can show."""

import numpy as np
import pandas as pd
import pytest

from ghdask import InputError
from tests.records.loading import day, load, losses, notes, used

FINAL = losses(40)
CLOCK = [f"2024-05-06 {time}" for time in ("12:10 AM", "9:00 AM", "12:05 PM", "5:00:30 PM")]
DAY_FIRST = ["12/01/2024", "11/02/2024", "10/03/2024", "09/04/2024"]
LATEST = {"event": "Claim no", "event_rows": "latest"}


def valuations(heading="As of", pattern=(0.2, 0.7, 1.1, 1)):
    rows = [
        (f"C{claim}", str(day(claim)), f"{2021 + age}-12-31", round(share * amount, 2))
        for claim, amount in enumerate(FINAL)
        for age, share in enumerate(pattern)
    ]
    return pd.DataFrame(rows, columns=["Claim no", "Date", heading, "Loss"])


def shuffled(frame):
    return frame.sample(frac=1, random_state=1)


@pytest.mark.parametrize("keys", [{}, {"event": "Claim no"}])
def test_costs_to_date_that_all_count_get_a_warning(keys):
    assert 'event_rows = "latest"' in notes(load(shuffled(valuations()), **keys))["cumulative-rows"]
    assert "cumulative-rows" in notes(load(shuffled(valuations("Stamp", (0.8, 1.2, 1))), **keys))
    assert "cumulative-rows" not in notes(load(valuations(), event="Claim no", event_rows="add"))


@pytest.mark.parametrize("sigma", [0.3, 1.5])
def test_bookings_get_none(sigma):
    bookings = valuations().assign(Loss=np.random.default_rng(2).lognormal(9, sigma, 160))
    assert notes(load(bookings, event="Claim no")) == {}
    assert 'event = "Claim no"' in notes(load(bookings))["events-not-joined"]


@pytest.mark.parametrize(
    "frame, keys, order",
    [
        (shuffled(valuations()), {}, "'As of'"),
        (shuffled(valuations("Stamp")), {"booking_date": "Stamp"}, "'Stamp'"),
        (shuffled(valuations("Dev year").assign(**{"Dev year": [0, 1, 2, 3] * 40})), {}, "'Dev year'"),
        (shuffled(valuations("Age").assign(Age=[6, 12, 24, 120] * 40)), {"booking_date": "Age"}, "'Age'"),
        (shuffled(valuations().assign(**{"As of": CLOCK * 40})), {}, "'As of'"),
        (shuffled(valuations().assign(**{"As of": DAY_FIRST * 40})), {"date_format": "dmy"}, "'As of'"),
        (valuations("Stamp"), {}, "'Date', then the order of the rows"),
    ],
)
def test_the_latest_row_counts_at_the_first_date(frame, keys, order):
    loaded = load(frame, **LATEST, **keys)
    plain = load(pd.DataFrame({"Date": map(day, range(40)), "Loss": FINAL}))
    assert loaded.record.amounts["all"].tolist() == plain.record.amounts["all"].tolist()
    assert loaded.record.periods["all"].tolist() == plain.record.periods["all"].tolist()
    assert f"by {order}" in notes(loaded)["latest-rows"]


def test_an_order_that_runs_backwards_is_questioned():
    assert "latest-row-guessed" in notes(load(valuations("Stamp")[::-1], **LATEST))


def test_yearly_snapshots_in_files_do_not_overlap_and_the_last_gives_the_cell_and_recovery(tmp_path):
    for year, rows in valuations(pattern=(1, 1)).groupby("As of"):
        rows = rows.drop(columns="As of").assign(Cell=f"class {year[:4]}", Back=int(year[:4]) - 2020)
        rows.to_csv(tmp_path / f"{year}.csv", index=False)
    loaded = load(str(tmp_path / "*.csv"), cell="Cell", recoveries="Back", **LATEST)
    assert list(loaded.record.amounts) == ["class 2022"]
    assert used(loaded) == pytest.approx(np.sort(FINAL) - 2)


def test_an_event_that_was_rejected_later_is_told():
    frame = valuations().assign(Status="open")
    frame.loc[7, "Status"] = "Rejected"
    assert "row 8" in notes(load(frame, exclude={"Status": "rejected"}, **LATEST))["latest-row-filtered"]
    assert '"Status" = ["Rejected"]' in notes(load(frame, **LATEST))["status-unfiltered"]


def test_keys_that_need_each_other():
    with pytest.raises(InputError, match="needs event"):
        load(valuations(), event_rows="latest")
    assert "idle-key" in notes(load(valuations(), booking_date="As of"))

"""The draft picks the right columns and runs, on synthetic layouts and on the real files."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import ghdask
from ghdask.records.draft import draft_job
from tests.records.loading import load, notes

SIZE = 240


def picked(choices, seed=3):
    return np.random.default_rng(seed).choice(choices, SIZE)


def long_tailed(mu, seed, digits=0):
    return np.random.default_rng(seed).lognormal(mu, 1.4, SIZE).round(digits)


DAYS = (np.datetime64("2016-01-01") + (9 * np.arange(SIZE)).astype("timedelta64[D]")).astype(str)
MONEY = long_tailed(8, 1, digits=2)
SPARSE = np.where(np.arange(SIZE) % 3, np.nan, MONEY)
TOWNS = picked(["Ahorn", "Birke", "Ceder"])
POSTCODES = picked(np.random.default_rng(4).integers(10_000, 99_999, 30))

# The columns beside the dates, and those that should be the amount and the cell.
LAYOUTS = {
    "area code": (
        {"comune": TOWNS, "sanzione": MONEY.round(-1), "istat": picked([5801091, 5801233])},
        "sanzione",
        None,
    ),
    "postcode": ({"cp": POSTCODES, "x": long_tailed(5, 1)}, "x", None),
    "head count": (
        {"Total Affected": long_tailed(12, 2), "Reconstruction costs": SPARSE},
        "Reconstruction costs",
        None,
    ),
    "unnamed count": ({"Betroffene": long_tailed(12, 2), "Höhe": MONEY}, "Höhe", None),
    "other money": ({"Sum insured": long_tailed(13, 2), "Gross premium": 9 * MONEY, "Claim": MONEY}, "Claim", None),
    "policy": ({"Suma asegurada": 90 * MONEY, "Importe prima": 9 * MONEY, "Importe": MONEY}, "Importe", None),
    "deal": ({"Deal amount": 90 * MONEY, "Potential loss": 9 * MONEY, "Booked loss": MONEY}, "Booked loss", None),
    "grade": ({"Severity": picked([1, 2, 3]), "Impact": MONEY}, "Impact", None),
    "parts": ({"Property damage": MONEY, "Injury costs": MONEY, "Total": 2 * MONEY}, "Total", None),
    "signs": ({"Visitors": long_tailed(12, 2), "Bill": [f"${x:.0f}" for x in MONEY]}, "Bill", None),
    "filing": ({"RECORD_TYPE": picked(["A1", "B2"]), "Loss": MONEY, "ROOT_CAUSE": TOWNS}, "Loss", "ROOT_CAUSE"),
    "filing alone": ({"Type": picked(["Original", "Amended", "Final"]), "Loss": MONEY}, "Loss", None),
    "address": ({"category": picked(["http://a.example/1", "http://a.example/2"]), "Loss": MONEY}, "Loss", None),
    "perils": ({"Clerk": TOWNS, "What": picked(["Fire", "Theft", "Other"], 5), "Loss": MONEY}, "Loss", "What"),
    "numbered types": ({"Event type": picked([1, 2, 7]), "Loss": MONEY}, "Loss", "Event type"),
}


def drafted(tmp_path, frame):
    frame.to_csv(tmp_path / "l.csv", index=False)
    return draft_job(tmp_path / "l.csv")


def capital(tmp_path, draft, **data):
    keys = tomllib.loads(draft)
    keys["data"] |= data
    keys["fit"]["tests"] = 0
    run = ghdask.run(keys | {"draws": 20_000, "bootstrap": {"replications": 2}}, tmp_path / "out")
    return run.risk.query("cell == 'total'")["var"].max()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_money_and_the_class_of_risk_are_picked_and_give_a_figure(tmp_path, layout):
    columns, amount, cell = LAYOUTS[layout]
    draft = drafted(tmp_path, pd.DataFrame({"Date": DAYS, **columns}))
    data = tomllib.loads(draft)["data"]
    assert (data["amount"], data.get("cell")) == (amount, cell)
    assert 0 < capital(tmp_path, draft) < np.inf


@pytest.mark.parametrize(
    "other, wanted",
    [("Policy start date", "Loss date"), ("Geburtsdatum", "Tag"), ("Date", "Accident date"), ("Reported", "Year")],
)
def test_the_date_is_that_of_the_loss(tmp_path, other, wanted):
    own = [day[:4] for day in DAYS] if wanted == "Year" else DAYS
    draft = drafted(tmp_path, pd.DataFrame({other: DAYS, wanted: own, "Loss": MONEY}))
    assert tomllib.loads(draft)["data"]["date"] == wanted


def test_the_run_questions_the_columns_that_the_draft_passes_over():
    frame = pd.DataFrame({"Date": DAYS, **LAYOUTS["area code"][0], **LAYOUTS["head count"][0]})
    assert "amount-like-identifier" in notes(load(frame, amount="istat"))
    assert "amount-not-money" in notes(load(frame, amount="Total Affected"))


def test_all_that_can_be_settled_is_settled_at_once(tmp_path):
    frame = pd.DataFrame({"Date": DAYS, "Loss": MONEY.astype(str)})
    frame.loc[[0, 50, 60, 70], "Date"] = ["1996-01-01", "2061-03-01", "", DAYS[70]]
    frame.loc[[70, 80, 90], "Loss"] = ["", "TBD", "12..5"]
    draft = drafted(tmp_path, frame)
    data = tomllib.loads(draft)["data"]
    assert (str(data["start"]), str(data["end"])) == ("2016-01-01", "2021-11-30")
    assert (data["unknown_amounts"], data["skip_bad_rows"]) == ("count", True)
    assert "1996-01-01" in draft and "'12..5'" in draft
    assert capital(tmp_path, draft) > MONEY.max()


def test_what_only_the_user_knows_is_asked_at_once(tmp_path):
    dates = [f"0{1 + row % 9}/0{1 + row // 30}/2020" for row in range(SIZE)]
    draft = drafted(tmp_path, pd.DataFrame({"Date": dates, "divisa": picked(["Real", "Sol"]), "Loss": MONEY}))
    assert draft.count("# To do: ") == 2 and '# currency = "divisa"' in draft
    with pytest.raises(ghdask.InputError, match=r"Set date_format.*\n.*several currencies"):
        capital(tmp_path, draft)


def test_repeats_and_costs_to_date_are_offered_their_keys(tmp_path):
    frame = pd.DataFrame({"Claim id": range(SIZE), "Date": DAYS, "Paid": MONEY})
    assert '\n# duplicates = "drop"' in drafted(tmp_path, pd.concat([frame, frame[:5]]))
    draft = drafted(tmp_path, pd.concat([frame, frame.assign(Paid=1.5 * MONEY)]))
    assert '\n# event = "Claim id"' in draft and '\n# event_rows = "latest"' in draft
    tariffs = pd.DataFrame({"Year": picked([2019, 2020]), "Paid": MONEY.round(-3) + 500})
    draft = drafted(tmp_path, tariffs)
    assert tomllib.loads(draft)["data"]["duplicates"] == "keep" and capital(tmp_path, draft) > 0


@pytest.mark.long
@pytest.mark.parametrize(
    "name, amount, cell",
    [
        ("danish", "Loss", None),
        ("danish_by_cover", "Total", None),
        ("pipeline_accidents", "All Costs", "Cause Category"),
        ("unicredit", "loss", None),
        ("us_disasters", "CPI-Adjusted Cost", "Disaster"),
    ],
)
def test_the_real_files(tmp_path, data, name, amount, cell):
    draft = draft_job(data / f"{name}.csv")
    keys = tomllib.loads(draft)["data"]
    assert (keys["amount"], keys.get("cell")) == (amount, cell)
    assert 0 < capital(tmp_path, draft, **{} if "date" in keys else {"years": 1}) < np.inf

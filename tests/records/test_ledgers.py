"""Synthetic ledgers: several files, filters, events, recoveries and currencies, and the account of them."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import ghdask
from ghdask.job.job_file import load_job
from ghdask.records.draft import draft_job
from ghdask.records.loss_file import load_losses
from tests.records.loading import load, notes, used
from tests.support import ROOT, command, run_job

BANK = load_job(ROOT / "jobs" / "bank.toml")
LEDGER = pd.read_csv(BANK.data.file)
CLEAN = pd.read_csv(ROOT / "jobs" / "synthetic_losses.csv").rename(columns={"Synthetic loss": "Loss"})
SMALL = """Id,Date,Cell,Status,Ccy,Loss,Back,Insured
A,2020-01-10,x,closed,EUR,3333.33,,
B,2020-02-10,x,Closed,USD,25000,5000,
A,2020-03-05,x,closed,EUR,6666.67,,
C,2020-03-20,y,rejected,XXX,oops,,
D,2020-04-01,y,open,EUR,50000,,
D,2020-04-20,y,open,EUR,-8000,,
D,2021-04-25,y,open,EUR,,2000,15000
,2020-04-28,y,open,EUR,9000,,
"""
KEYS = {"cell": "Cell", "event": "Id", "recoveries": "Back", "insurance": "Insured", "threshold": 10_000}
KEYS |= {"currency": "Ccy", "rates": {"EUR": 1, "usd": 0.9}, "exclude": {"Status": "rejected"}}


def small(tmp_path, old="", new="", **keys):
    (tmp_path / "l.csv").write_text(SMALL.replace(old, new))
    return load(tmp_path / "l.csv", **KEYS | keys)


def same_record(one, other):
    assert list(one.amounts) == list(other.amounts) and one.coverage.tolist() == other.coverage.tolist()
    for cell, amounts in one.amounts.items():
        assert amounts.tolist() == other.amounts[cell].tolist()
        assert one.periods[cell].tolist() == other.periods[cell].tolist()


def test_a_small_ledger_by_hand(tmp_path):
    loaded = small(tmp_path)
    assert used(loaded) == [10_000, 18_000, 40_000] and loaded.summary.span == "2020-01-01 to 2020-04-30"
    assert loaded.record.periods["x"].tolist() == [0, 1]
    assert sorted(loaded.event_amounts) == [9000, 10_000, 18_000, 25_000]
    assert loaded.summary.left_out == {"excluded by exclude.Status": 1, "below the threshold": 1}


def test_the_bundled_ledger_is_the_clean_record_in_any_order_and_any_number_of_files(tmp_path):
    clean = load(CLEAN, cell="Event type", threshold=10_000).record
    same_record(load_losses(BANK.data).record, clean)
    shuffled = LEDGER.sample(frac=1, random_state=1)
    shuffled[:2000].to_csv(tmp_path / "part 1.csv", index=False)
    shuffled[2000:].iloc[:, ::-1].to_csv(tmp_path / "part 2.csv", index=False, sep=";", decimal=",")
    same_record(load_losses(BANK.data.model_copy(update={"file": str(tmp_path / "part *.csv")})).record, clean)


@pytest.mark.parametrize(
    ("old", "new", "keys", "message"),
    [
        ("USD", "CHF", {"skip_bad_rows": True}, "line 3 is in 'CHF', which has no rate; add it"),
        ("25000,5000", "25000,26000", {}, "line 3 has a recovery above its loss in 'Back'"),
        ("2000,15000", "2000,45000", {}, "line 6 has a recovery above its loss in 'Insured'"),
        ("25000,5000", "25000,-5", {}, "line 3 has a negative recovery"),
        ("25000,5000", "25000,some", {}, "line 3 has an unreadable number in 'Back'"),
        ("03-05,x", "03-05,y", {}, "event 'A' is in two cells: 'x' on line 2 and 'y' on line 4"),
        ("25000,5000", ",5000", {}, "line 3 has a blank or unreadable amount"),
        ("", "", {"where": {"Status": "clsoed"}}, "where.Status: no row matches.*closed"),
        ("", "", {"where": {"Status": "rejected"}}, "no row meets all"),
        ("", "", {"inflation": {2019: 100}}, "inflation has no value for 2020"),
        ("", "", {"exposure": {2021: 1, "next": 1}}, "exposure has no value for 2020"),
        ("", "", {"exposure": {2020: 1}}, "exposure needs `next`"),
        ("", "", {"rates": None}, "currency needs rates"),
        ("", "", {"rates": None, "currency": None}, "several currencies"),
    ],
)
def test_a_fault_stops_the_run_with_its_place(tmp_path, old, new, keys, message):
    with pytest.raises(ghdask.InputError, match=message):
        small(tmp_path, old, new, **keys)


def test_files_that_differ_or_repeat(tmp_path):
    first, second = tmp_path / "a.csv", tmp_path / "b.csv"
    first.write_text("Date,Loss\n2020-01-01,5\n")
    for text, message in [
        ("Date,Cost\n2020-02-01,7\n", "b.csv: .*column"),
        ("Date,Loss\n2020-01-01,5\n", "b.csv and a.csv are the same"),
        ("Date,Loss\n2020-02-01,7\n2020-02-02,\n", "line 3 of b.csv has a blank"),
    ]:
        second.write_text(text)
        with pytest.raises(ghdask.InputError, match=message):
            load([first, second])
    second.write_text("Loss,Date,Unit\n7,2020-02-01,k\n")
    assert used(load([first, second])) == [5, 7] and "unit" in notes(load([first, second]))["columns-differ"]


def test_inflation_limits_and_unknown_amounts_by_hand():
    frame = pd.DataFrame({"Date": ["2019-06-01", "2019-07-01", "2020-06-01", "2020-07-01", "2020-08-01"]})
    frame["Loss"] = [100, 500, 700, "TBD", 99]
    keys = {"inflation": {2019: 100, 2020: 110}, "limit": 500, "threshold": 100, "unknown_amounts": "count"}
    loaded = load(frame, period="year", **keys)
    terms = loaded.record.schemes["all"]
    assert used(loaded) == pytest.approx([110, 550, 700]) and terms.thresholds == pytest.approx([110, 110, 100])
    assert terms.floor == 100 and terms.limits == pytest.approx([550, 550, np.inf])
    assert loaded.record.counts("all").tolist() == [2, 2] and {"above-limit", "unknown-amounts"} <= set(notes(loaded))
    assert used(load(frame[:3], period="year", inflation=0.1)) == pytest.approx(
        [100 * 1.1**1.5, 500 * 1.1**1.5, 700 * 1.1**0.5]
    )


def test_the_reconciliation_adds_up_exactly_and_basel_is_net_of_insurance(tmp_path):
    data = dict(BANK.data) | {"inflation": 0.03, "threshold": 15_000}
    fit = {"severity": "exponential", "tests": 0}
    basel = {"business_indicator": 2e9, "floor": 100_000, "multiplier": 1}
    run = run_job(tmp_path, data=data, fit=fit, method="sla", levels=[0.999], basel=basel)
    table = pd.read_csv(tmp_path / "reconciliation.csv", converters={"amount": Decimal})
    steps, fitted = (
        part.groupby(["cell", "year"])[["rows", "amount"]].sum() for _, part in table.groupby(table.step == "fitted")
    )
    assert steps.loc[fitted.index].equals(fitted) and steps.rows.sum() == np.sum(CLEAN.Loss >= 15_000)
    sums = run.manifest["reconciliation"]["data"]["steps"]
    assert sums["in the file"] == {
        "rows": len(LEDGER),
        "amount": pytest.approx(LEDGER["Synthetic amount"].sum(), 1e-11),
    }
    live = LEDGER.query("Status != 'rejected'").fillna(0)
    euros = live[["Synthetic amount", "Recovered", "Insurance paid"]].mul(live.Currency.map(BANK.data.rates), axis=0)
    assert sums["recoveries"]["amount"] == pytest.approx(-euros.Recovered.sum(), 1e-10)
    net = (euros @ [1, -1, -1]).groupby(live["Event ID"]).sum().round(2)
    (row,) = run.table("basel").itertuples()
    assert row.mean_annual_loss == pytest.approx(net[net >= 1e5].sum() / 10) and row.capital == 270e6
    assert f"{sums['fitted']['amount']:,.2f}" in (tmp_path / "report.html").read_text()


def test_the_prepared_losses_can_be_written_out(tmp_path):
    assert command("prepare", ROOT / "jobs" / "bank.toml", "--out", tmp_path / "p.csv").returncode == 0
    written = pd.read_csv(io.BytesIO((tmp_path / "p.csv").read_bytes()))
    assert sorted(written[["date", "cell", "amount"]].values.tolist()) == sorted(CLEAN.values.tolist())


def test_prepared_losses_hold_no_formula_and_come_with_the_notes_of_a_run(tmp_path):
    (tmp_path / "l.csv").write_text("Id,Cell,Loss\n@SUM(A1),=1+1,5\n-2+3,+x,7\nc,+x,-1\n")
    keys = 'file = "l.csv", amount = "Loss", cell = "Cell", event = "Id", years = 1'
    (tmp_path / "job.toml").write_text(f"data = {{ {keys} }}")
    result = command("prepare", tmp_path / "job.toml", "--out", tmp_path / "p.csv")
    written = pd.read_csv(tmp_path / "p.csv")
    assert sorted([*written.cell, *written.event]) == ["'+x", "'-2+3", "'=1+1", "'@SUM(A1)"]
    assert "warning: data: of 3 rows, these were left out: negative: 1" in result.stderr


def test_a_draft_offers_the_keys_of_a_ledger():
    draft = draft_job(ROOT / "jobs" / "synthetic_ledger.csv")
    for line in (
        '# event = "Event ID"',
        '# recoveries = "Recovered"',
        '# insurance = "Insurance paid"',
        '# currency = "Currency"',
        '# where = { "Status" = ',
        'cell = "Event type"',
        'amount = "Synthetic amount"',
    ):
        assert f"\n{line}" in draft


def from_text(tmp_path, *texts, **keys):
    files = [tmp_path / f"{number}.csv" for number in range(len(texts))]
    for file, text in zip(files, texts, strict=True):
        file.write_text(text.replace("|", "\n"), encoding="utf-8")
    return load(files, **keys)


@pytest.mark.parametrize(
    ("texts", "keys"),
    [
        (["Date,Loss|2020-01-01,$100", "Date,Loss|2020-02-01,€110"], {}),
        (["Date,Loss,Currency|2020-01-01,100,USD", "Date,Loss,CURRENCY|2020-02-01,110,JPY"], {}),
        (["Date,Loss,Back|2020-01-01,€100,$30"], {"recoveries": "Back"}),
    ],
)
def test_currencies_are_not_mixed_across_files_or_columns(tmp_path, texts, keys):
    with pytest.raises(ghdask.InputError, match="currencies"):
        from_text(tmp_path, *texts, **keys)


@pytest.mark.parametrize(
    ("rows", "keys", "expected", "code"),
    [
        ("1,2020-02-01,1000000|1,2020-13-45,-999000", {"skip_bad_rows": True}, [], "rows-left-out"),
        (
            "1,2020-01-05,1234.56|1,2020-02-05,789.13|1,2020-03-05,2023.69|1,2020-03-05,-2023.69",
            {},
            [2023.69],
            "possible-total",
        ),
        ("N/A,2020-02-01,100|N/A,2020-03-01,230|-,2020-04-01,111|-,2020-05-01,170", {}, [100, 111, 170, 230], None),
        ("1,2020-02-01,TBD|1,2020-03-01,500", {"unknown_amounts": "count"}, [500], "partly-known"),
    ],
)
def test_an_event_is_whole_or_told(tmp_path, rows, keys, expected, code):
    loaded = from_text(tmp_path, f"Id,Date,Loss|{rows}|2,2020-06-01,55.1|3,2020-07-01,91.4", event="Id", **keys)
    assert used(loaded) == [55.1, 91.4, *expected] and (code is None or code in notes(loaded))


def test_basel_counts_an_event_once_over_several_amount_columns(tmp_path):
    text = "Id,Date,A,B|1,2020-01-01,100,|1,2020-02-01,,40|2,2020-03-01,55,|3,2020-04-01,7,19"
    loaded = from_text(tmp_path, text, amount=["A", "B"], event="Id", skip_bad_rows=True)
    assert sorted(loaded.event_amounts) == [26, 55, 140]


def test_signs_may_differ_where_there_are_rates(tmp_path):
    text = "Date,Loss,Ccy|2020-01-01,$1000,USD|2020-02-01,€300,EUR"
    assert used(from_text(tmp_path, text, currency="Ccy", rates={"USD": 0.9, "EUR": 1})) == [300, 900]


@pytest.mark.parametrize("slip", ["closed.", "clsoed", "\uff43\uff4c\uff4f\uff53\uff45\uff44"])
def test_a_value_that_nearly_meets_a_filter_is_told(tmp_path, slip):
    text = f"Date,Loss,Status|2020-01-01,10,closed|2020-01-02,27,{slip}|2020-01-03,14,void"
    told = notes(from_text(tmp_path, text, where={"Status": "closed"}))["filter-unmatched"]
    assert slip in told and "void" not in told

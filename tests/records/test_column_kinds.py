"""Suffixes, currencies, identifiers, sparse columns and short years."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from ghdask import InputError
from ghdask.records.amount_checks import looks_like_identifiers
from ghdask.records.draft import draft_job
from tests.records.loading import day, load, losses, notes, used, write


def amounts_file(tmp_path, entries, heading="Loss"):
    return write(tmp_path, [["Date", heading], *([day(row), x] for row, x in enumerate(entries))], ";")


def drafted(path):
    return tomllib.loads(draft_job(path))["data"]


SUFFIXED = {
    "80k": 80e3,
    "80 K": 80e3,
    "1.97M": 1.97e6,
    "$1.1m": 1.1e6,
    "£2.5MN": 2.5e6,
    "1,5 Mio. €": 1.5e6,
    "EUR 1,25bn": 1.25e9,
    "3B": 3e9,
    "4.5 million": 4.5e6,
    "1,200.5k": 1_200_500,
    "12 kEUR": 12e3,
    "7,5 Mkr": 7.5e6,
    "5000 kr": 5000,
    "5000 MXN": 5000,
}


@pytest.mark.parametrize("entry", SUFFIXED)
def test_suffixes(tmp_path, entry):
    assert used(load(amounts_file(tmp_path, ["1200", entry]))) == [1200, SUFFIXED[entry]]


@pytest.mark.parametrize("entry", ["m", "5km", "1e3k", "5k5", "2m-3m", "5 months", "1,250k"])
def test_what_only_looks_like_a_suffix_is_refused(tmp_path, entry):
    with pytest.raises(InputError, match="line 3"):
        load(amounts_file(tmp_path, ["1200", entry]))


def test_a_negative_suffixed_amount(tmp_path):
    assert load(amounts_file(tmp_path, ["1200", "($1.5m)", "-2k"])).summary.left_out == {"negative": 2}


def test_suffixes_in_a_column_that_is_already_scaled(tmp_path):
    assert "scale-guessed" in notes(load(amounts_file(tmp_path, ["350", "1.2bn"])))
    with pytest.raises(InputError, match="headed with a scale"):
        load(amounts_file(tmp_path, ["350", "1.2bn"], "Loss ($m)"), amount="Loss ($m)")


def test_skipped_rows_are_reported_with_their_size(tmp_path):
    rows = [[day(0), 100], [day(1), "about 2.5m"], [day(2), ">500k"], [day(3), "TBD"], ["soon", 40], ["Total", 140]]
    text = notes(load(write(tmp_path, [["Date", "Loss"], *rows]), skip_bad_rows=True))["rows-left-out"]
    for part in ("1 add up to 40,", "2 unreadable ones seem to add up to 3,000,000", "1 are of unknown", "up to 100"):
        assert part in text


def currency_file(tmp_path, headings, names):
    rows = [[day(row), names[row % len(names)], x, x] for row, x in enumerate(losses())]
    return write(tmp_path, [["Date", *headings], *rows])


@pytest.mark.parametrize(
    "heading, names",
    [
        ("Currency", ["EUR", "JPY"]),
        ("CCY", ["thb", "idr"]),
        ("Währung", ["Euro", "Yen"]),
        ("Unit", ["€", "$"]),
        ("valuta", ["Lire", "Scellino"]),
        ("Denomination", ["Yen", "US Dollar"]),
        ("Currency code", ["978", "840"]),
    ],
)
def test_several_currencies_stop_the_run_and_the_remedy_works(tmp_path, heading, names):
    path = currency_file(tmp_path, [heading, "Loss", "Loss EUR"], names)
    for source, keys in ((path, {}), (path, {"cell": heading, "skip_bad_rows": True}), (pd.read_csv(path), {})):
        with pytest.raises(InputError, match=f"column '{heading}' has several currencies"):
            load(source, **keys)
    assert used(load(path, amount="Loss EUR")) == sorted(losses())


@pytest.mark.parametrize(
    "heading, names",
    [
        ("Currency", ["EUR", "eur ", "€", ""]),
        ("Currency hedged", ["yes", "no"]),
        ("Country", ["USA", "DEU"]),
        ("Currency rate", ["1.1", "0.9"]),
    ],
)
def test_one_currency_is_read(tmp_path, heading, names):
    assert not load(currency_file(tmp_path, [heading, "Loss", "Other"], names)).notes


def test_currencies_that_belong_to_another_column(tmp_path):
    path = currency_file(tmp_path, ["Currency", "Local amount", "Loss"], ["EUR", "JPY"])
    assert "currency-guessed" in notes(load(path))
    with pytest.raises(InputError, match="several currencies"):
        load(path, amount="Local amount")


RATES = {"currency": "Ccy", "rates": {"EUR": 1, "CAD": 0.5, "NOK": 0.25}}


@pytest.mark.parametrize(
    "heading, entry, currency, keys",
    [
        ("Loss", "€40", "CAD", RATES),
        ("Loss", "40 USD", "NOK", RATES),
        ("Loss", "$40", "EUR", RATES | {"skip_bad_rows": True}),
        ("Loss", "£40", "EUR", {}),
        ("Loss EUR", "$40", "CAD", {}),
    ],
)
def test_a_sign_that_contradicts_the_currency_stops_the_run(tmp_path, heading, entry, currency, keys):
    path = write(tmp_path, [["Date", heading, "Ccy"], [day(0), 10, "EUR"], [day(1), entry, currency]])
    with pytest.raises(InputError, match=r"line 3 has .* says (EUR|CAD|NOK); correct the amount or the currency"):
        load(path, amount=heading, **keys)


def test_a_sign_that_several_currencies_share_agrees_with_each(tmp_path):
    rows = [[day(0), "€10", "eur"], [day(1), "$40", "CAD"], [day(2), "120 kr", "NOK"]]
    assert used(load(write(tmp_path, [["Date", "Loss", "Ccy"], *rows]), **RATES)) == [10, 20, 30]


def test_a_draft_names_the_other_candidates_in_a_comment(tmp_path):
    rows = [[f"2020-01-{day:02}", day * 10.5, day * 20.5] for day in range(1, 29)]
    text = draft_job(write(tmp_path, [["Date", "Loss amount", "Other"], *rows]))
    assert 'amount = "Loss amount"  # or "Other"' in text


def test_a_draft_prefers_amounts_that_are_converted(tmp_path):
    rows = [[day(row), ["EUR", "JPY"][row % 2], x * 160 ** (row % 2), x] for row, x in enumerate(losses(120))]
    data = drafted(write(tmp_path, [["Date", "Currency", "Amount", "Amount EUR"], *rows]))
    assert data["amount"] == "Amount EUR" and "cell" not in data


@pytest.mark.parametrize(
    "heading, numbers",
    [
        ("ClaimNum", [7 * row**3 + 10**6 for row in range(60)]),
        ("Loss event", np.random.default_rng(1).integers(20140000, 20145000, 60)),
        ("Claim", np.random.default_rng(1).integers(100_000, 999_999, 60)),
        ("Claims", range(1, 61)),
    ],
)
def test_identifiers_are_not_drafted_and_are_questioned(tmp_path, heading, numbers):
    rows = [[number, day(row), x] for row, (number, x) in enumerate(zip(numbers, losses(digits=0), strict=True))]
    path = write(tmp_path, [[heading, "Date", "Paid"], *rows])
    assert drafted(path)["amount"] == "Paid"
    assert "amount-like-identifier" in notes(load(path, amount=heading))
    assert "amount-like-identifier" not in notes(load(path, amount="Paid"))


@pytest.mark.parametrize("sigma", [0.5, 1, 2])
def test_whole_losses_are_not_identifiers(sigma):
    samples = np.random.default_rng(3).lognormal(9, sigma, (100, 80)).round()
    assert not any(looks_like_identifiers("Loss", x) for x in samples)


@pytest.mark.parametrize("gap", ["", "n/a", "#N/A"])
def test_a_sparse_column_is_drafted(tmp_path, gap):
    entries = [gap] * 600 + losses()
    rows = [[day(row), row % 3, x] for row, x in enumerate(entries)]
    assert drafted(write(tmp_path, [["Date", "Deaths", "Loss"], *rows]))["amount"] == "Loss"


@pytest.mark.parametrize(
    "years, first",
    [("72 73 74", 1972), ("98 99 00", 1998), ("'67 '68 '69", 1967), ("8 9 10", 2008), ("FY19 FY20 FY21", 2019)],
)
def test_years_of_two_digits(tmp_path, years, first):
    path = write(tmp_path, [["Year", "Loss"], *zip(years.split(), losses(3), strict=True)])
    loaded = load(path, date=drafted(path)["date"])
    assert loaded.summary.span == f"{first}-01-01 to {first + 2}-12-31" and "century-guessed" in notes(loaded)


@pytest.mark.parametrize("entries, date_format", [("1 2 3", "year"), ("Jan-72 Feb-72 Mar-72", "%b-%y")])
def test_unread_dates_name_date_format_and_not_skipping(tmp_path, entries, date_format):
    path = write(tmp_path, [["Date", "Loss"], *zip(entries.split(), losses(3), strict=True)])
    for skip in (False, True):
        with pytest.raises(InputError, match="Set date_format") as refusal:
            load(path, skip_bad_rows=skip)
        assert "skip_bad_rows" not in str(refusal.value)
    assert load(path, date_format=date_format).record.length == 3


def test_a_field_may_be_of_any_length(tmp_path):
    rows = [[day(0), 5, f'"{"a long story, " * 30_000}"'], [day(1), 7, "short"]]
    assert used(load(write(tmp_path, [["Date", "Loss", "Story"], *rows]))) == [5, 7]


@pytest.mark.parametrize("year, first", [(1970, 18262), (1960, 21915)])
def test_day_numbers_that_are_no_spreadsheets(tmp_path, year, first):
    path = write(tmp_path, [["Date", "Loss"], *zip(range(first, first + 360, 6), losses(), strict=True)])
    assert f'"days since {year}"' in notes(load(path))["day-numbers-guessed"]
    loaded = load(path, date_format=f"days since {year}")
    assert (loaded.summary.span, loaded.notes) == ("2020-01-01 to 2020-12-31", [])

"""Whether a column of amounts is in one currency. Amounts in several would give a plausible figure."""

import re

import numpy as np

from ghdask.errors import InputError, Problem
from ghdask.names import name_key, tidy
from ghdask.notes import Note, warning
from ghdask.records.amounts import currency_signs
from ghdask.records.columns import NO_ENTRY, Categories, Columns
from ghdask.records.headings import (
    AMOUNT_HEADING,
    CODE_OF_NAME,
    CURRENCY,
    CURRENCY_CODES,
    has_a_currency,
    names_the_currency,
    says_any,
    says_currency,
    words,
)

# The currencies of CURRENCY_CODES that each sign may stand for. Those of the first group serve others too.
_SHARED_SIGNS = {
    "$": "USD CAD AUD NZD SGD HKD MXN BRL", "£": "GBP", "¥": "JPY CNY", "KR": "DKK SEK NOK", "FR": "CHF",
}  # fmt: skip
_OWN_SIGNS = {
    "€": "EUR", "US$": "USD", "A$": "AUD", "C$": "CAD", "R$": "BRL", "S$": "SGD", "NZ$": "NZD", "HK$": "HKD",
    "₹": "INR", "₩": "KRW", "₺": "TRY", "ZŁ": "PLN",
} | {code: code for code in CURRENCY_CODES.split()}  # fmt: skip
_ANSWERS = {"yes", "no", "y", "n", "true", "false", "0", "1", "unk"}
_CONVERTED = "converted base reporting equivalent equiv functional home"
_UNCONVERTED = "local original orig transaction txn foreign native"


def currency_code(entry: object) -> str:
    """The currency that an entry names, or "". Any three letters may be an ISO code."""
    text = name_key(entry).replace(" ", "")
    if text in CODE_OF_NAME:
        return CODE_OF_NAME[text]
    is_code = re.fullmatch("[a-z]{3}", text) and text not in ("yes", "nan", "tbd", "tbc", "unk")
    return text.upper() if is_code or CURRENCY.fullmatch(text) else ""


def currency_in(heading: str, entry: object) -> str:
    """As `currency_code`. Under a heading such as "Currency", an entry names one even if it is not known here."""
    if code := currency_code(entry):
        return code
    text = name_key(entry)
    return text if names_the_currency(heading) and text not in NO_ENTRY | _ANSWERS else ""


def is_converted(heading: str) -> bool:
    """Whether an amount column's heading says that all of it is in one currency."""
    return has_a_currency(heading) or says_any(heading, _CONVERTED)


def _unconverted_column(table: Columns, amount: str) -> str | None:
    """Another column of amounts, such as "Local amount", that the currencies would belong to."""
    if says_any(amount, _UNCONVERTED):
        return None
    for heading in table.headings:
        if says_any(heading, _UNCONVERTED) and AMOUNT_HEADING.search(heading):
            is_currency_column = says_currency(heading) and words(heading)[-1] in ("currency", "ccy")
            if not is_currency_column or says_any(heading, "in"):
                return heading
    return None


def first_rows_of_currencies(heading: str, entries: list[object], used: np.ndarray) -> dict[str, int]:
    """Each currency among the used rows, with its first row."""
    if len({currency_in(heading, text) for text in set(map(str, entries))} - {""}) < 2:
        return {}
    first_of_text: dict[str, int] = {}
    for row in np.flatnonzero(used).tolist():
        first_of_text.setdefault(str(entries[row]), row)
    first_rows: dict[str, int] = {}
    for text, row in first_of_text.items():
        if code := currency_in(heading, text):
            first_rows.setdefault(code, row)
    return first_rows


def check_currencies(table: Columns, amount: str, used: np.ndarray, apart: list[str]) -> list[Note]:
    """Refuse amounts in several currencies. `apart` are columns whose groups are never added up."""
    if is_converted(amount):
        return []
    notes = []
    for column, entries in table.currencies.items():
        first_rows = first_rows_of_currencies(column, entries, used)
        if len(first_rows) < 2 or name_key(column) in map(name_key, apart):
            continue
        examples = [f"{tidy(entries[row])!r} on {table.place(row)}" for row in first_rows.values()]
        found = f"column {column!r} has several currencies ({', '.join(examples[:3])})"
        known = next((code for code in first_rows if code in _OWN_SIGNS), "converted")
        renamed = f"{amount} {known}"
        other = _unconverted_column(table, amount)
        if other is None:
            raise InputError(
                f"{found}, so the amounts in {amount!r} cannot be added. Convert them with currency = {column!r} and "
                f"`rates`. If they are already converted, give their column a heading that says so, such as {renamed!r}"
            )
        text = f"{found}; they were taken to apply to {other!r}, and {amount!r} to be in one currency"
        notes.append(warning("currency-guessed", text))
    return notes


def _contradicts(sign: str, currency: str) -> bool:
    code = currency_code(currency)
    if sign in _SHARED_SIGNS:
        is_known = code in _OWN_SIGNS and currency.strip().upper() not in _SHARED_SIGNS
        return is_known and code not in _SHARED_SIGNS[sign].split()
    if currency.strip().upper() in _SHARED_SIGNS:
        return sign in _OWN_SIGNS and _contradicts(currency.strip().upper(), _OWN_SIGNS[sign])
    return sign in _OWN_SIGNS and bool(code) and _OWN_SIGNS.get(code, code) != _OWN_SIGNS[sign]


def _stated_currencies(table: Columns, column: str, currency_column: str | None) -> tuple[str, Categories] | None:
    """Where the file says what currency a column of money is in, and what it says for each row."""
    if currency_column:
        return f"{currency_column!r} says", Categories.of(table.values[currency_column])
    if codes := [word.upper() for word in words(column) if word.upper() in _OWN_SIGNS]:
        return "its heading says", Categories(np.zeros(len(table.numbers), np.int64), codes[:1])
    if len(table.currencies) != 1 or is_converted(column) or _unconverted_column(table, column):
        return None
    ((heading, entries),) = table.currencies.items()
    return f"{heading!r} says", Categories.of(entries)


def sign_problems(table: Columns, column: str, used: np.ndarray, currency_column: str | None) -> list[Problem]:
    """An amount's own sign, as in £500, must agree with its row's currency."""
    signs = currency_signs(table.values[column])
    stated = None if signs is None else _stated_currencies(table, column, currency_column)
    if signs is None or stated is None:
        return []
    source, currencies = stated
    is_wrong = np.zeros(used.size, bool)
    for sign in set(signs.tolist()) - {""}:
        contradicted = np.array([_contradicts(sign, name) for name in currencies.names])
        is_wrong |= used & (signs == sign) & contradicted[currencies.codes]
    if not is_wrong.any():
        return []
    row = int(is_wrong.argmax())
    others = f", and {is_wrong.sum() - 1:,} more rows disagree" if is_wrong.sum() > 1 else ""
    text = (
        f"{table.place(row)} has {tidy(table.values[column][row])!r} in {column!r}, where {source} "
        f"{currencies.names[currencies.codes[row]]}{others}; correct the amount or the currency"
    )
    return [Problem(text)]

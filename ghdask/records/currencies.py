"""Whether a column of amounts is in one currency. Amounts in several would give a plausible figure."""

import re

import numpy as np

from ghdask.errors import InputError
from ghdask.names import name_key, tidy
from ghdask.notes import Note, warning
from ghdask.records.columns import Columns
from ghdask.records.headings import AMOUNT_HEADING, CURRENCY, CURRENCY_CODES, says_any, says_currency, words

_SPELLINGS = {
    "EUR": "€ euro euros",
    "USD": "$ us$ dollar dollars usdollar usdollars",
    "GBP": "£ pound pounds sterling poundsterling britishpound",
    "JPY": "¥ yen japaneseyen",
    "CHF": "fr. franc francs swissfranc",
    "CNY": "rmb yuan renminbi",
    "INR": "₹ rupee rupees",
}
_CODE_OF = {spelling: code for code, spellings in _SPELLINGS.items() for spelling in spellings.split()}
# As a word of a heading, perhaps with a scale: "EUR", "kEUR", "USDm".
_CODE_WORD = re.compile(rf"[kmt]?(?:{'|'.join(CURRENCY_CODES.split())}|euros?|dollars)(?:k|m|mn|bn)?", re.IGNORECASE)
_CONVERTED = "converted base reporting equivalent equiv functional home"
_UNCONVERTED = "local original orig transaction txn foreign native"


def currency_code(entry: object) -> str:
    """The currency that an entry names, or "". Any three letters may be an ISO code."""
    text = name_key(entry).replace(" ", "")
    if text in _CODE_OF:
        return _CODE_OF[text]
    is_code = re.fullmatch("[a-z]{3}", text) and text not in ("yes", "nan", "tbd", "tbc", "unk")
    return text.upper() if is_code or CURRENCY.fullmatch(text) else ""


def is_converted(heading: str) -> bool:
    """Whether an amount column's heading says that all of it is in one currency."""
    has_code = any(_CODE_WORD.fullmatch(word) for word in words(heading))
    has_sign = re.search(r"[$¢-¥\u20a0-\u20c0]", heading) is not None
    return has_code or has_sign or says_any(heading, _CONVERTED)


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


def _first_rows(entries: list[object], used: np.ndarray) -> dict[str, int]:
    """Each currency among the used rows, with its first row."""
    if len({currency_code(text) for text in set(map(str, entries))} - {""}) < 2:
        return {}
    first_of_text: dict[str, int] = {}
    for row in np.flatnonzero(used).tolist():
        first_of_text.setdefault(str(entries[row]), row)
    first_rows: dict[str, int] = {}
    for text, row in first_of_text.items():
        if code := currency_code(text):
            first_rows.setdefault(code, row)
    return first_rows


def check_currencies(table: Columns, amount: str, used: np.ndarray, apart: list[str]) -> list[Note]:
    """Refuse amounts in several currencies. `apart` are columns whose groups are never added up."""
    if is_converted(amount):
        return []
    notes = []
    for column, entries in table.currencies.items():
        first_rows = _first_rows(entries, used)
        if len(first_rows) < 2 or name_key(column) in map(name_key, apart):
            continue
        examples = [f"{tidy(entries[row])!r} on {table.place(row)}" for row in first_rows.values()]
        found = f"column {column!r} has several currencies ({', '.join(examples[:3])})"
        renamed = f"{amount} {next(iter(first_rows))}"
        other = _unconverted_column(table, amount)
        if other is None:
            raise InputError(
                f"{found}, so the amounts in {amount!r} cannot be added. Convert them with currency = {column!r} and "
                f"`rates`. If they are already converted, give their column a heading that says so, such as {renamed!r}"
            )
        text = f"{found}; they were taken to apply to {other!r}, and {amount!r} to be in one currency"
        notes.append(warning("currency-guessed", text))
    return notes

"""What a column's heading says of its entries."""

import re

CURRENCY_CODES = "USD EUR GBP CHF JPY CNY CAD AUD NZD DKK SEK NOK PLN CZK HUF INR BRL MXN ZAR SGD HKD KRW TRY"
CURRENCY = re.compile(
    rf"(?:US|[ACRS]|NZ|HK)?[$¢-¥\u20a0-\u20c0]|{'|'.join(CURRENCY_CODES.split())}|kr\.?|zł|Fr\.", re.IGNORECASE
)
AMOUNT_HEADING = re.compile(r"loss|amount|cost|claim|total|gross|severity", re.IGNORECASE)
_CURRENCY_WORDS = "currency currencies ccy cur curr crncy währung waehrung devise valuta moneda moeda divisa waluta"
_YEAR_WORDS = "year yr yy fy ay jahr année annee año anno"
_EVENT = "event incident claim case loss occurrence accident"
_NUMBER = "id no nr nbr num number ref reference key #"
_VALUATION = (
    "valuation valued evaluation eval asof snapshot booked booking posted posting accounting transaction updated "
    "development dev lag version revision"
)


def words(heading: str) -> list[str]:
    """In lower case: "ClaimNum" and "claim_num" both give claim and num."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return re.findall(r"[^\W\d_]+|#", spaced.lower())


def says_any(heading: str, vocabulary: str) -> bool:
    return not set(words(heading)).isdisjoint(vocabulary.split())


def says_currency(heading: str) -> bool:
    return says_any(heading, _CURRENCY_WORDS) or "currency" in heading.lower()


def names_the_currency(heading: str) -> bool:
    """As "Currency" and "Booking ccy code" do, and "Currency rate" and "Loss in local currency" do not."""
    parts = [word for word in words(heading) if word not in ("code", "cd", "name", "iso", "id")]
    return bool(parts) and says_currency(parts[-1]) and not says_any(heading, "in amount amt value rate")


def says_year(heading: str) -> bool:
    return says_any(heading, _YEAR_WORDS)


def says_event(heading: str) -> bool:
    """Whether it may identify each row's event."""
    return (says_any(heading, _EVENT) and says_any(heading, _NUMBER)) or heading.lower() in ("id", "event")


def says_status(heading: str) -> bool:
    return says_any(heading, "status state approval")


def says_valuation(heading: str) -> bool:
    """Whether it may say when, or in which order, an event's rows were written."""
    return says_any(heading, _VALUATION) or "as of" in " ".join(words(heading))


def says_insurance(heading: str) -> bool:
    return says_any(heading, "insurance insurer reinsurance")


def says_recovery(heading: str) -> bool:
    """From insurers or from others."""
    names_one = says_any(heading, "recovery recoveries recovered salvage subrogation") or says_insurance(heading)
    return names_one and not says_any(heading, "net gross loss before after")

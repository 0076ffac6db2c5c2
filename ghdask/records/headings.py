"""What a column's heading says of its entries."""

import re

CURRENCY_CODES = "USD EUR GBP CHF JPY CNY CAD AUD NZD DKK SEK NOK PLN CZK HUF INR BRL MXN ZAR SGD HKD KRW TRY"
CURRENCY = re.compile(
    rf"(?:US|[ACRS]|NZ|HK)?[$¢-¥\u20a0-\u20c0]|{'|'.join(CURRENCY_CODES.split())}|kr\.?|zł|Fr\.", re.IGNORECASE
)
AMOUNT_HEADING = re.compile(r"loss|amount|cost|claim|total|gross|severity", re.IGNORECASE)
_CURRENCY_WORDS = "currency currencies ccy cur curr crncy währung waehrung devise valuta moneda moeda divisa waluta"
_YEAR_WORDS = "year yr yy fy ay jahr année annee año anno"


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

"""What a column's heading says of its entries."""

import re
from enum import IntEnum

CURRENCY_CODES = "USD EUR GBP CHF JPY CNY CAD AUD NZD DKK SEK NOK PLN CZK HUF INR BRL MXN ZAR SGD HKD KRW TRY"
CURRENCY = re.compile(
    rf"(?:US|[ACRS]|NZ|HK)?[$¢-¥\u20a0-\u20c0]|{'|'.join(CURRENCY_CODES.split())}|kr\.?|zł|Fr\.", re.IGNORECASE
)
_SPELLINGS = {
    "EUR": "€ euro euros",
    "USD": "$ us$ dollar dollars usdollar usdollars",
    "GBP": "£ pound pounds sterling poundsterling britishpound",
    "JPY": "¥ yen japaneseyen",
    "CHF": "fr. franc francs swissfranc",
    "CNY": "rmb yuan renminbi",
    "INR": "₹ rupee rupees",
}
CODE_OF_NAME = {spelling: code for code, spellings in _SPELLINGS.items() for spelling in spellings.split()}
# As a word of a heading, perhaps with a scale: "EUR", "kEUR", "USDm".
_CODE_WORD = re.compile(rf"[kmt]?(?:{'|'.join(CURRENCY_CODES.split())}|euros?|dollars)(?:k|m|mn|bn)?", re.IGNORECASE)
AMOUNT_HEADING = re.compile(r"loss|amount|cost|claim|total|gross|severity", re.IGNORECASE)
_CURRENCY_WORDS = "currency currencies ccy cur curr crncy währung waehrung devise valuta moneda moeda divisa waluta"
_YEAR_WORDS = "year yr yy fy ay jahr année annee año anno"
_EVENT = "event incident claim case loss occurrence accident"
_NUMBER = "id no nr nbr num number ref reference key #"
_BARE_EVENT = ("id", "event", "ref", "reference")
_DATE_OF_LOSS = (
    "loss occurrence occurred accident event incident breach begin start survenance sinistre sinistro ocorrência "
    "ocurrencia siniestro accadimento"
)
_OTHER_DATE = (
    "inception effective expiry expiration renewal policy underwriting birth dob entry entered created received report "
    "reported notification notified closed close settlement settled payment paid end effet naissance déclaration "
    "nacimiento efecto aviso nascimento vigência"
)
_OTHER_DATE_STEMS = re.compile(r"vertrag|geburt|melde", re.IGNORECASE)
_VALUATION = (
    "valuation valued evaluation eval asof snapshot booked booking posted posting accounting transaction updated "
    "development dev lag version revision stichtag bewertung arrêté arrete évaluation valoración"
)

_LOST_MONEY = (
    "loss losses damage damages dmg paid payout incurred indemnity indemnification compensation fine fines penalty "
    "penalties settlement gross perte pertes sinistre sinistres indemnité indemnisation perda indenização pago "
    "sinistro pérdida perdida pagado indemnización siniestro perdita pagato danno daño danos multa schade"
)
_MONEY = (
    f"{_LOST_MONEY} amount amounts amt cost costs payment payments valor montant montante charge importe importo coste "
    "costo custo coût cout bedrag kwota belopp beløb"
)
# German and Dutch join their words, as in Bruttobetrag.
_LOST_MONEY_STEMS = re.compile(r"schaden|schäden|verlust|aufwand|brutto", re.IGNORECASE)
_MONEY_STEMS = re.compile(r"betrag|kosten|zahlung|amount", re.IGNORECASE)
_MAY_BE_MONEY = "total claim claims severity sum net value size ultimate impact"
_COVER = "premium premiums limit deductible excess retention coverage insured"
_OTHER_MONEY = (
    f"{_COVER} threshold exposure assets deposits revenue income turnover salary balance capital replacement notional "
    "assuré assurée prime franchise asegurado asegurada prima franquicia segurado segurada prêmio premio risco "
    "assicurato massimale"
)
_OTHER_MONEY_STEMS = re.compile(r"prämie|beitrag|versicherungssumme|deckung|selbstbe", re.IGNORECASE)
_MIGHT_BE_LOST = "potential possible probable maximum"
_IDENTIFIER = "id no nr nbr num number nummer ref reference code cod codigo código key #"
_IDENTIFIER_FIRST = ("id", "code", "cod", "codigo", "código")
_NO_MONEY = (
    "count counts qty quantity deaths dead killed fatalities fatal injuries injured injury casualties evacuated "
    "evacuations affected homeless displaced people persons individuals population employees customers records age "
    "year month day days hours minutes duration zip zipcode postcode postal plz cep fips phone latitude longitude lat "
    "lon lng barrels gallons litres liters tons tonnes acres hectares area km miles length width magnitude speed "
    "percent pct ratio rate score rating centre center"
)

_RISK = "cause causes peril perils hazard risk cell uom disaster causa ursache risque risiko riesgo gefahr oorzaak"
_CLASS = (
    "category class line lob segment cover coverage product portfolio division categoria categoría catégorie "
    "kategorie sparte ramo branche"
)
_TYPE = "type kind nature tipo typ art naturaleza natureza"
_BOOKKEEPING = (
    "filing record report reporting form status submission supplemental payment transaction booking entry document "
    "doc file data source user currency account id approval version url link icon image"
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
    return (says_any(heading, _EVENT) and says_any(heading, _NUMBER)) or heading.lower() in _BARE_EVENT


def says_status(heading: str) -> bool:
    return says_any(heading, "status state approval")


def says_valuation(heading: str) -> bool:
    """Whether it may say when, or in which order, an event's rows were written."""
    return says_any(heading, _VALUATION) or "as of" in " ".join(words(heading))


def says_date_of_loss(heading: str) -> bool:
    return says_any(heading, _DATE_OF_LOSS) or bool(_LOST_MONEY_STEMS.search(heading))


def says_other_date(heading: str) -> bool:
    """Such as a policy's, a birth's or a report's."""
    return says_any(heading, _OTHER_DATE) or bool(_OTHER_DATE_STEMS.search(heading)) or says_valuation(heading)


def says_insurance(heading: str) -> bool:
    return says_any(heading, "insurance insurer reinsurance")


def says_recovery(heading: str) -> bool:
    """From insurers or from others."""
    names_one = says_any(heading, "recovery recoveries recovered salvage subrogation") or says_insurance(heading)
    return names_one and not says_any(heading, f"net gross loss before after {_COVER}")


def has_a_currency(heading: str) -> bool:
    """As "Amount EUR" and "Loss ($m)" have."""
    has_sign = re.search(r"[$¢-¥\u20a0-\u20c0]", heading) is not None
    return has_sign or any(_CODE_WORD.fullmatch(word) for word in words(heading))


def says_identifier(heading: str) -> bool:
    parts = words(heading)
    if not parts:
        return False
    return parts[-1] in _IDENTIFIER.split() or parts[-1].endswith("nummer") or parts[0] in _IDENTIFIER_FIRST


class Money(IntEnum):
    """How surely a heading names the money that was lost."""

    NO = -6
    # Money, but not a loss: a premium, a limit or a recovery.
    OTHER = -3
    SILENT = 0
    MAYBE = 1
    SOME = 3
    LOST = 4


def money_in(heading: str) -> Money:
    subject = re.split(r"(?i)[ _]per[ _]", heading)[0]
    parts = words(subject)
    if not has_a_currency(subject):
        # "Injury costs" are money. "Loss (barrels)" and "Number of losses" are not.
        ends_in_money = bool(parts) and parts[-1] in _MONEY.split()
        is_a_count = says_any(subject, "number no count") and says_any(subject, "of")
        if says_identifier(subject) or is_a_count or (says_any(subject, _NO_MONEY) and not ends_in_money):
            return Money.NO
    is_lost = says_any(subject, _LOST_MONEY) or bool(_LOST_MONEY_STEMS.search(subject))
    is_other = says_any(subject, _OTHER_MONEY) or bool(_OTHER_MONEY_STEMS.search(subject))
    # "Insured loss" is a loss, and "Gross premium" is not.
    if is_other and not says_any(subject, "loss losses damage damages"):
        return Money.OTHER
    if says_recovery(subject) or says_any(subject, _MIGHT_BE_LOST):
        return Money.OTHER
    is_money = has_a_currency(subject) or says_any(subject, _MONEY) or bool(_MONEY_STEMS.search(subject))
    # A total ranks with the parts that it adds up, such as "Property damage".
    if is_lost or parts == ["total"] or (is_money and says_any(subject, "total all")):
        return Money.LOST
    if is_money:
        return Money.SOME
    return Money.MAYBE if says_any(subject, _MAY_BE_MONEY) else Money.SILENT


class RiskClass(IntEnum):
    """How surely a heading names a class of risk."""

    BOOKKEEPING = -1
    SILENT = 0
    SOME_TYPE = 1
    CLASS = 2
    RISK = 3


def risk_class_in(heading: str) -> RiskClass:
    is_type = says_any(heading, f"{_TYPE} {_CLASS}")
    if says_any(heading, _BOOKKEEPING) or says_status(heading):
        return RiskClass.BOOKKEEPING
    if says_any(heading, _RISK) or (is_type and says_any(heading, _EVENT)) or heading.lower().endswith("ursache"):
        return RiskClass.RISK
    if says_any(heading, _CLASS) or heading.lower() == "event":
        return RiskClass.CLASS
    return RiskClass.SOME_TYPE if is_type or heading.lower().endswith("type") else RiskClass.SILENT

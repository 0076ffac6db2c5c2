"""Synthetic records that are thin, empty, tied, gapped and censored, with moving thresholds; and jobs on them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.properties.random_jobs import Picker

THRESHOLD, LIMIT = 1000.0, 30_000.0
LAST_YEAR = 2023
KINDS = ["empty", "one", "two", "closed", "tied", "few", "new", "busy"]
FAMILIES = ["auto", "auto", "auto", "lognormal", "lognormal", "gpd", "weibull", "gh", "best"]
COPULAS = ["independent", "gaussian", "t", "clayton", "gumbel", "frank", "vine", "comonotone"]


def _cell(pick, kind, years):
    """Each loss's time, as a share of the span, and its amount."""
    random = pick.random
    size = {"empty": 3, "one": 1, "two": 2, "few": pick.one([3, 4, 8, 12, 24])}.get(
        kind, random.integers(35, 60 + 15 * years)
    )
    times = random.random(size)
    if kind == "closed":
        times *= pick.one([0.08, 0.3])
    if kind == "new":
        times = 1 - times / 4
    amounts = THRESHOLD + random.lognormal(pick.between(7.5, 9), pick.between(0.5, 1.6), size)
    if kind == "tied":
        amounts = np.where(random.random(size) < 0.3, 2500.0, np.ceil(amounts / 500) * 500)
    return times, np.zeros(size) if kind == "empty" else amounts.round(2)


@dataclass
class Case:
    """`keys` are the job's, less all that is money. `job` adds that in any unit."""

    frame: pd.DataFrame
    keys: dict
    features: set
    blended: str
    years: int

    def job(self, unit=1.0):
        has = self.features.__contains__
        data = self.keys["data"] | {"file": self.frame.assign(loss=self.frame.loss * unit, ded=self.frame.ded * unit)}
        fit, extra = dict(self.keys["fit"]), {}
        data["threshold"] = "unknown" if has("unknown threshold") else THRESHOLD * unit
        if has("limit"):
            data["limit"] = LIMIT * unit
        if has("cap"):
            fit["cap"] = unit * (LIMIT if has("limit") else 4 * self.frame.loss.max())
        if has("external"):
            outside = self.frame[::3].dropna().assign(loss=lambda rows: 2.5 * unit * rows.loss)
            data["external"] = {"file": outside, "amount": "loss", "cell": "cell", "threshold": 2 * THRESHOLD * unit}
        scenarios = {}
        if has("blend"):
            scenarios["blend"] = {"cell": self.blended, "amounts": {8: 2e5 * unit, 60: 1.5e6 * unit}}
        if has("scenario"):
            scenarios["crisis"] = {"frequency": 0.4, "amounts": {10: 1e5 * unit, 100: 9e5 * unit}, "uncertainty": 2}
        if has("cover"):
            cover = {"deductible": 1e4 * unit, "limit": 1e5 * unit}
            extra["covers"] = {"policy": cover | ({"annual_limit": 2e5 * unit} if has("annual limit") else {})}
            if has("insurance cap"):
                extra["insurance_cap"] = 0.2
        return self.keys | {"data": data, "fit": fit, "scenarios": scenarios or None} | extra


_CHANCES = {
    "moving threshold": 0.25, "unknown threshold": 0.2, "limit": 0.25, "cap": 0.2, "gap": 0.25, "inflation": 0.25,
    "blank amounts": 0.15, "external": 0.15, "blend": 0.3, "scenario": 0.15, "cover": 0.3, "annual limit": 0.3,
    "insurance cap": 0.4, "trend": 0.3, "part periods": 0.2, "shrinkage": 0.4, "precision": 0.25, "bootstrap": 0.6,
}  # fmt: skip


def _features(pick):
    features = {name for name, chance in _CHANCES.items() if pick.chance(chance)}
    # Each of these pairs contradicts itself.
    for one, other in [("moving threshold", "unknown threshold"), ("blend", "cap")]:
        if one in features:
            features.discard(other)
    return features


def _frame(pick, kinds, years, features):
    first, days = np.datetime64(f"{LAST_YEAR - years + 1}-01-01"), int(365.25 * years) - 1
    frames = []
    for number, kind in enumerate(kinds):
        times, amounts = _cell(pick, kind, years)
        dates = first + (times * days).astype("timedelta64[D]")
        deductible = np.where((times > 0.5) & ("moving threshold" in features), 3 * THRESHOLD, THRESHOLD)
        frames.append(pd.DataFrame({"date": dates, "cell": f"{kind}{number}", "loss": amounts, "ded": deductible}))
    frame = pd.concat(frames, ignore_index=True)
    if "limit" in features:
        frame["loss"] = np.minimum(frame.loss, LIMIT)
    if "blank amounts" in features:
        frame.loc[pick.random.random(len(frame)) < 0.08, "loss"] = np.nan
    return frame


def awkward_case(seed):
    """Successive seeds go through the kinds of cell, the families and the copulas in turn."""
    pick = Picker(seed)
    features = _features(pick)
    years = pick.one([4, 6, 10, 15])
    kinds = ["busy", KINDS[seed % len(KINDS)], *(pick.one(KINDS) for _ in range(pick.one([0, 1, 2])))]
    frame = _frame(pick, kinds, years, features)
    first_year = LAST_YEAR - years + 1
    data = {
        "amount": "loss",
        "date": "date",
        "cell": "cell",
        "period": pick.one(["month", "quarter"] * 3 + ["year"]),
    }
    is_cut = "part periods" in features
    data["start"] = f"{first_year}-{'01-20' if is_cut else '01-01'}"
    data["end"] = f"{LAST_YEAR}-{'12-10' if is_cut else '12-31'}"
    if "gap" in features:
        frame = frame[(frame.date.dt.year != first_year + 1) | (frame.loss == 0)]
        if pick.chance(0.5):
            sizes = {year: pick.between(0.7, 1.2) for year in range(first_year, LAST_YEAR + 1)}
            data["exposure"] = sizes | {first_year + 1: 0, "next": 1.1}
    for feature, key, value in [
        ("moving threshold", "threshold_column", "ded"),
        ("inflation", "inflation", 0.03),
        ("blank amounts", "unknown_amounts", "count"),
    ]:
        if feature in features:
            data[key] = value

    copula = {"family": COPULAS[(seed + seed // len(KINDS)) % len(COPULAS)]}
    if copula["family"] not in ("independent", "comonotone"):
        copula["join"] = pick.one(["totals", "totals", "counts"])
    if copula["family"] in ("gaussian", "t") and "shrinkage" in features:
        copula["shrinkage"] = pick.one(["auto", 0.5])
    fit = {"severity": FAMILIES[seed % len(FAMILIES)], "frequency": pick.one(["poisson", "negbin"])}
    fit |= {"trend": "trend" in features, "tests": pick.one([0, 0, 3])}
    keys = {"seed": seed, "draws": 8192, "levels": [0.9, 0.99], "data": data, "fit": fit, "dependence": {"d": copula}}
    if "precision" in features:
        keys["precision"] = 0.1
    if "bootstrap" in features:
        keys["bootstrap"] = {"replications": 4, "draws": 2048, "kind": pick.one(["nonparametric", "parametric"])}
    # A cell whose rows all lie outside the record is none of its cells.
    inside = frame[frame.date.between(data["start"], data["end"])]
    return Case(frame, keys, features, pick.one(sorted(set(inside.cell))), years)

"""What the page of a capital run says, section by section."""

import json
import math
from collections.abc import Iterator, Sequence

from ghdask.dependence.vine import Vine
from ghdask.model import TOTAL
from ghdask.report import model_plots, risk_plots
from ghdask.report.blocks import Block, Section, warning_blocks
from ghdask.report.canvas import short
from ghdask.report.text import figure, interval, percent, unit_for
from ghdask.workflows.replications import label
from ghdask.workflows.results import Run, file_of, rows_of, stores_of
from ghdask.workflows.tables import Row, at_top_level

_PLOTTED_DRAWS = 2**20


def _heading(column: str) -> str:
    return " ".join({"var": "VaR", "es": "ES", "aic": "AIC"}.get(word, word) for word in column.split("_"))


def _picked(rows: Sequence[Row], *names: str) -> list[Row]:
    return [{_heading(name): percent(row[name]) if name == "level" else row[name] for name in names} for row in rows]


def _values(parameters: Sequence[Row]) -> str:
    return ", ".join(
        f"{p['parameter']} {figure(p['value'])}" + f" ± {figure(p['se'], 2)}" * (p["se"] > 0) for p in parameters
    )


class CapitalPage:
    def __init__(self, run: Run) -> None:
        self.run, self.risk = run, rows_of(run, "risk")
        self.totals = [row for row in self.risk if row["cell"] == TOTAL]
        self.top = max(row["level"] for row in self.risk)
        self.unit, name = unit_for([row["var"] for row in self.totals])
        self.units = f"In {name}." if name else "In the units of the losses."
        self.errors = {(r["dependence"], r["cell"], r["measure"], r["level"]): r for r in rows_of(run, "bootstrap")}

    def _figures(self, row: Row) -> Row:
        shown: Row = {"level": percent(row["level"]), "mean": row["mean"] / self.unit}
        for measure, name in (("var", "VaR"), ("es", "ES")):
            source = (
                "simulation" if row["method"] == "simulation" or self.totals[0]["method"] == "simulation" else "grid"
            )
            shown[name] = row[measure] / self.unit
            shown[f"{name}: {source} error"] = interval(row[f"{measure}_low"], row[f"{measure}_high"], self.unit)
            error = self.errors.get((row["dependence"], row["cell"], measure, row["level"]))
            if self.errors or row["cell"] == TOTAL:
                shown[f"{name}: estimation error"] = (
                    interval(error["low"], error["high"], self.unit) if error else "not estimated"
                )
        return shown

    def capital(self) -> Iterator[Block]:
        periods, data = self.run.manifest["model"]["periods"], self.run.manifest["inputs"].get("data")
        horizon = (
            f" over {periods} {data['period'] if data else 'period'}{'s' * (periods > 1)}"
            if data or periods > 1
            else ""
        )
        text = (
            f"{self.units} VaR is the total loss{horizon} that is exceeded with probability 1 - level, and ES is the "
            "mean loss beyond it. The first interval of each is the calculation's own error. The second comes from "
            "refitting the model to resampled data: it shows how little the data pin the figure down"
        )
        text += "." if self.errors else ", and is usually far the wider. This run did not estimate it."
        yield Block(text=text, rows=[{"dependence": row["dependence"]} | self._figures(row) for row in self.totals])
        for basel in rows_of(self.run, "basel"):
            money = ("business_indicator", "indicator_component", "mean_annual_loss", "capital")
            row = {
                key.replace("_", " "): value / self.unit if key in money else value
                for key, value in basel.items()
                if key != "note"
            }
            row |= {
                f"model VaR {percent(self.top)}: {r['dependence']}": r["var"] / self.unit
                for r in self.totals
                if r["level"] == self.top
            }
            yield Block("Basel standardised approach", f"{self.units} {basel['note'].capitalize()}", [row])

    def draws(self) -> Iterator[Block]:
        store = stores_of(self.run)["results"]
        if count := min(store.layout.size, _PLOTTED_DRAWS):
            names = store.layout.labels["dependence"][:8]
            draws = {name: store.head("total", (d,), count) for d, name in enumerate(names)}
            text = f"From the first {count:,} of the {store.layout.size:,} draws." * (count < store.layout.size)
            yield Block(text=text, image=risk_plots.distribution(draws, self.totals))

    def cells(self) -> Iterator[Block]:
        allocation = [row for row in rows_of(self.run, "allocation") if row["level"] == self.top]
        for total in (row for row in self.totals if row["level"] == self.top):
            own = [row for row in allocation if row["dependence"] == total["dependence"]]
            if len(own) > 1 and math.isfinite(total["es"]) and total["es"] > 0:
                yield Block(image=risk_plots.contributions(own))
            elif len(own) > 1:
                yield Block(
                    text=f"Under {total['dependence']}, ES is {figure(total['es'])}, so it has no shares to plot."
                )
        first = self.totals[0]["dependence"]
        rows = [
            row for row in self.risk if row["dependence"] == first and row["level"] == self.top and row["cell"] != TOTAL
        ]
        text = f"{self.units} Each cell alone and unweighted, under {first}. risk.csv has the rest."
        yield Block(text=text, rows=[{"cell": row["cell"]} | self._figures(row) for row in rows])

    def dependence(self) -> Iterator[Block]:
        model = self.run.manifest["model"]
        if len(model["dependence"]) > 1:
            yield Block(image=risk_plots.compared(self.totals))
        if rows := rows_of(self.run, "diversification"):
            money = [row | {key: row[key] / self.unit for key in ("sum_of_var", "var", "benefit")} for row in rows]
            text = (
                f"{self.units} The benefit is the cells' weighted VaRs added up, less the total's. It can be negative."
            )
            yield Block("Diversification", text, _picked(money, "dependence", "level", "sum_of_var", "var", "benefit"))
        if rows := rows_of(self.run, "copula_tests"):
            yield Block("Tests of fit", "A p-value under 0.05 speaks against the copula.", rows)
        for name, spec in model["dependence"].items():
            if spec["family"] == "vine":
                vine = Vine(list(model["cells"]), spec["edges"])
                yield Block(
                    f"Vine: {name}",
                    "Dotted edges are independent. dependence.csv lists every edge.",
                    image=model_plots.vine_trees(vine),
                )
                yield Block(
                    text="The strongest pairs' densities, with normal margins.", image=model_plots.pair_contours(vine)
                )

    def fits(self) -> Iterator[Block]:
        points = json.loads(file_of(self.run, "diagnostics.json") or "{}")
        parameters, selection = rows_of(self.run, "fit"), at_top_level(rows_of(self.run, "selection"))
        for row in rows_of(self.run, "goodness"):
            own = [p for p in parameters if p["cell"] == row["cell"]]
            law = [p for p in own if p["part"] != "frequency"]
            text = f"{row['family']} by {row['estimator']}: {_values(law)}."
            if counts := [p for p in own if p["part"] == "frequency"]:
                period = self.run.manifest["inputs"]["data"]["period"]
                text += f" Losses a {period}, {counts[0]['family']}: {_values(counts)}."
            tests = {
                "values": row["losses"],
                "F(t)": f"{row['below_threshold']:.3f}",
                "log-likelihood": figure(row["loglik"], 6),
                "AIC": figure(row["aic"], 6),
            }
            tests |= {
                f"{name} p": figure(row[f"{key}_p"], 2)
                for key, name in (("ks", "KS"), ("ad", "Anderson-Darling"), ("dispersion", "dispersion"))
                if math.isfinite(row[f"{key}_p"])
            }
            yield Block(row["cell"], text, [tests], model_plots.fit_plots(points[row["cell"]]))
            if candidates := [r for r in selection if r["cell"] == row["cell"]]:
                yield Block(
                    text="The candidate families; the lowest AIC was chosen.",
                    rows=_picked(candidates, "family", "aic", "level", "var"),
                )

    def bootstrap(self) -> Iterator[Block]:
        if not (store := stores_of(self.run).get("bootstrap")):
            return
        failed, *values = store.head("value", (), store.layout.size)
        stored = dict(zip(store.layout.labels["quantity"][1:], values, strict=True))
        rows = [row for row in self.errors.values() if row["cell"] == TOTAL]
        top = max(row["level"] for row in rows)
        samples = [
            (
                f"{short(row['dependence'], 16)}: {_heading(row['measure'])}",
                stored[label(row["measure"], row["dependence"], TOTAL, top)][failed == 0],
                row["estimate"],
            )
            for row in rows
            if row["level"] == top
        ]
        text = f"The total at {percent(top)} in {int((failed == 0).sum())} refits. The line is the reported figure."
        yield Block(text=text, image=risk_plots.bootstrap_histograms(samples))
        if gaps := [row for row in rows_of(self.run, "differences") if row["level"] == top]:
            money = [row | {key: row[key] / self.unit for key in ("estimate", "low", "high")} for row in gaps]
            text = f"{self.units} First less second, on the same resamples."
            yield Block(
                "Differences between dependence models",
                text,
                _picked(money, "first", "second", "measure", "level", "estimate", "low", "high"),
            )

    def sections(self) -> list[Section]:
        parts = {
            "Capital": self.capital, "Warnings": lambda: warning_blocks(self.run), "The loss distribution": self.draws,
            "Cells": self.cells, "Dependence": self.dependence, "Fits": self.fits, "Estimation error": self.bootstrap,
        }  # fmt: skip
        return [Section(title, list(blocks())) for title, blocks in parts.items()]

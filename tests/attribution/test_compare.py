"""Effects are checked against closed forms for normal cells, whose coalitions' figures are all known."""

import itertools
import json
import math
import shutil
import tomllib

import numpy as np
import pytest
from scipy import stats

import ghdask
from ghdask.analyses.attribution.coalitions import CoalitionModels
from ghdask.analyses.attribution.incremental import SharedLattice, Simulated
from ghdask.analyses.attribution.split import evaluated, figures_of
from ghdask.model import Model
from ghdask.report.changes import waterfalls
from ghdask.risk.accuracy import Accuracy
from tests.evaluating import refit_figures
from tests.support import PARETO, ROOT, command, compound, gh, lognormal, poisson, row, run_job

NOISE = "simulation noise"
RELEASED = ROOT / "tests" / "release" / "runs"
INDEPENDENT = {"family": "independent"}


def compared(folder, old, new, **shared):
    runs = [run_job(folder / name, **(shared | keys)) for name, keys in (("old", old), ("new", new))]
    return ghdask.compare(*runs, folder / "changes")


def effects(run, measure="var", level=0.99):
    table = run.table("changes")
    return table[(table.measure == measure) & (table.level == level)].set_index("driver")


def codes(run):
    return set(run.table("notes").code)


def normal(mean, sd, **more):
    return {"loss": gh(mean, sd, 0, 0), **more}


def shapley(names, value):
    """By the definition: the mean step over every order."""
    orders = list(itertools.permutations(names))
    found = dict.fromkeys(names, 0.0)
    for order in orders:
        for i, name in enumerate(order):
            found[name] += (value(order[: i + 1]) - value(order[:i])) / len(orders)
    return found


def model(cells, copula=INDEPENDENT, periods=1, shocks=None):
    keys = {"cells": cells, "dependence": {"d": copula}, "periods": periods, "shocks": shocks or {}}
    return Model.from_spec(keys | {"sampling": "events"})


def test_the_reference_effects_of_rate_mu_and_sigma(tmp_path):
    """Computed apart from this project."""
    old = {"cells": {"a": compound(poisson(100), lognormal(0, 2))}}
    new = {"cells": {"a": compound(poisson(120), lognormal(0.1, 2.1))}}
    run = compared(tmp_path, old, new, method="fft", levels=[0.999])
    table = run.table("parameter_changes").query("measure == 'var'")
    expected = {"mean": 773.1, "mu": 807.5, "sigma": 3177.7}
    assert dict(zip(table.parameter, table.effect, strict=True)) == pytest.approx(expected, rel=1e-3)
    expected = {"cells.a.frequency": 773.1, "cells.a.severity": 807.5 + 3177.7, NOISE: 0}
    assert effects(run, level=0.999).effect.to_dict() == pytest.approx(expected, rel=1e-3, abs=1e-6)
    assert list(run.table("changes")) == ["dependence", "level", "measure", "driver", "effect", "se"]
    assert ["model", "cells.a.severity.sigma", 2, 2.1] in run.table("what_changed").values.tolist()


@pytest.mark.long
def test_effects_under_a_copula_match_the_closed_form_add_up_and_negate(tmp_path):
    old = {
        "cells": {"a": normal(100, 10), "b": normal(100, 20), "gone": normal(50, 5)},
        "dependence": {"g": {"family": "gaussian", "correlation": 0.1}},
    }
    new = {
        "cells": {"came": normal(90, 15), "b": normal(100, 20, weight=2), "a": normal(100, 18)},
        "dependence": {"other": {"family": "gaussian", "correlation": 0.6}},
        "seed": 2,
    }
    run = compared(tmp_path, old, new, draws=50_000, levels=[0.99])
    names = ["cells.a.loss", "cells.b.weight", "cells.gone (dropped)", "cells.came (new)", "dependence"]

    def figure(factor, made):
        a, b, gone, came, dependence = (name in made for name in names)
        weights = np.array([1, 1 + b, 1 - gone, came])
        sds = weights * [18 if a else 10, 20, 5, 15]
        rho = 0.6 if dependence else 0.1
        return weights @ [100, 100, 50, 90] + factor * math.sqrt(rho * sds.sum() ** 2 + (1 - rho) * sds @ sds)

    back = ghdask.compare(tmp_path / "new", tmp_path / "old", tmp_path / "back")
    turned = {"cells.gone (new)": names[2], "cells.came (dropped)": names[3]}
    z = stats.norm.ppf(0.99)
    for measure, factor in {"var": z, "es": stats.norm.pdf(z) / 0.01}.items():
        found = effects(run, measure)
        for name, expected in shapley(names, lambda made, factor=factor: figure(factor, made)).items():
            # Within 0.02% of the old figure, whatever error the comparison claims for itself.
            assert found.effect[name] == pytest.approx(expected, abs=2e-4 * figure(factor, ()))
        before, after = (row(ghdask.open_run(tmp_path / name), "total", 0.99)[measure] for name in ("old", "new"))
        assert math.fsum(found.effect) == pytest.approx(after - before, rel=1e-14)
        negated = -effects(back, measure).effect.rename(turned)
        assert negated.to_dict() == pytest.approx(found.effect.to_dict(), rel=1e-9)
    assert codes(run) == {"dependence-renamed", "how-split"}


def test_the_standard_error_of_an_effect_is_the_size_of_its_real_error(tmp_path):
    # Levels this far apart have nearly independent errors.
    levels = [0.3, 0.9, 0.99]
    copula = {"g": {"family": "gaussian", "correlation": 0.5}}
    # The total is normal, with a variance of a^2 + a b + b^2 for the cells' deviations a and b.
    widening = math.sqrt(30**2 + 30 * 20 + 20**2) - math.sqrt(10**2 + 10 * 20 + 20**2)
    scores = []
    for i in range(3):
        # A comparison's random numbers follow the cells' names and not the seed, so new names make a new sample.
        old, new = ({"cells": {f"a{i}": normal(100, sd), f"b{i}": normal(100, 20)}} for sd in (10, 30))
        run = compared(tmp_path / str(i), old, new, dependence=copula, draws=4096, levels=levels)
        for level in levels:
            found = effects(run, level=level).loc[f"cells.a{i}.loss"]
            scores.append((found.effect - stats.norm.ppf(level) * widening) / found.se)
    low, high = stats.chi2(len(scores)).interval(0.998)
    assert low < np.sum(np.square(scores)) < high


def test_many_drivers_are_sampled_whatever_the_order_of_the_cells(tmp_path):
    def bank(rate, mu):
        return {f"c{i}": compound(poisson(rate + i), lognormal(mu * (i + 1), 1)) for i in range(7)}

    old, new = bank(5, 0.1), bank(7, 0.13)
    run = compared(tmp_path, {"cells": old}, {"cells": new}, method="fft", levels=[0.99])
    assert "shared lattice" in run.notes[0]
    found = effects(run)
    assert len(found) == 15
    assert abs(found.effect[NOISE]) < 1e-3 * found.effect.sum()
    turned = [{"cells": dict(reversed(cells.items()))} for cells in (new, old)]
    back = compared(tmp_path / "back", *turned, method="fft", levels=[0.99])
    assert (-effects(back).effect).to_dict() == pytest.approx(found.effect.to_dict(), abs=1e-6)
    waterfall = waterfalls(run)[0]
    assert [step.name for step in waterfall.steps[-2:]] == ["3 smaller drivers", NOISE]
    assert sum(step.effect for step in waterfall.steps) == pytest.approx(waterfall.total.change)


@pytest.mark.long
@pytest.mark.parametrize("drivers", [8, 9])
def test_every_order_is_taken_up_to_eight_drivers(drivers, tmp_path):
    old, new = ({"cells": {f"c{i}": normal(10, sd + i / 3) for i in range(drivers)}} for sd in (1, 2))
    run = compared(tmp_path, old, new, method="fft", levels=[0.99])
    assert (effects(run).se.drop(NOISE) == 0).all() == (drivers == 8)


def test_sampled_orders_give_the_closed_form_of_comonotone_cells(tmp_path):
    """A cell's weight w and VaR v meet only in w v, so each takes its change times the other's average."""
    old = {"cells": {f"c{i}": {"loss": lognormal(i / 5, 1)} for i in range(5)}}
    new = {"cells": {f"c{i}": {"loss": lognormal(i / 5, 1.2), "weight": 2} for i in range(5)}}
    run = compared(tmp_path, old, new, method="fft", levels=[0.99], dependence={"c": {"family": "comonotone"}})
    found = effects(run).effect
    for i in range(5):
        before, after = stats.lognorm([1, 1.2], scale=math.exp(i / 5)).ppf(0.99)
        assert found[f"cells.c{i}.loss"] == pytest.approx(1.5 * (after - before))
        assert found[f"cells.c{i}.weight"] == pytest.approx((before + after) / 2)


def test_the_cheap_evaluators_agree_with_the_fft_on_heavy_tailed_coalitions():
    shock = {"frequency": poisson(0.5), "severity": {"a": lognormal(3, 2)}}
    negbin = {"family": "negbin", "mean": 4, "variance": 9}
    old = model({"a": compound(poisson(5), lognormal(0, 2.5)), "b": {"loss": lognormal(2, 2)}})
    new_cells = {"a": compound(poisson(9), lognormal(0, 2.5)), "b": compound(negbin, lognormal(1, 2), weight=3)}
    models = CoalitionModels(old, model(new_cells, periods=3, shocks={"s": shock}), "d", "d")
    assert {driver.part for driver in models.drivers} == {"frequency", "loss", "weight", "shock", "periods"}
    coalitions = [frozenset(models.drivers[:done]) for done in range(6)]
    expected = figures_of(evaluated(models, Accuracy([0.99], "fft"), False, coalitions), [0.99])
    scales = [expected[-1, 0, 0]]
    shared = SharedLattice(models, [0.99], scales)
    assert figures_of(shared.losses(coalitions), [0.99]) == pytest.approx(expected, rel=3e-4)
    simulated = Simulated(models, [0.99], scales)
    samples = np.array([figures_of(simulated.losses(coalitions, number), [0.99]) for number in range(16)])
    errors = samples.std(axis=0, ddof=1) / 4
    assert (abs(samples.mean(axis=0) - expected) < 4 * errors).all()
    # A plain sample's ES would be several times as noisy.
    assert (errors[..., 1] < 0.005 * expected[..., 1]).all()


@pytest.mark.parametrize("keys", [{}, {"over": "year"}, {"join": "counts"}])
@pytest.mark.long
def test_both_ends_are_the_models_that_runs_simulate(keys):
    cells = {name: compound(poisson(2), lognormal(0, 0.5)) for name in "ba"}
    shock = {"frequency": poisson(0.3), "severity": dict.fromkeys("ab", lognormal(1, 0.5))}
    ends = [model(cells, periods=2), model(cells, {"family": "gumbel", "theta": 3} | keys, 4, {"s": shock})]
    models = CoalitionModels(*ends, "d", "d")
    losses = Simulated(models, [0.99], [50.0]).losses([frozenset(), frozenset(models.drivers)])
    found = figures_of(losses, [0.99])
    for end, ((var, es),) in zip(ends, found, strict=True):
        (expected,) = refit_figures(end, [0.99], 400_000, "d")
        assert [var, es] == pytest.approx([expected.var.estimate, expected.es.estimate], rel=0.015)


def test_a_copula_of_periods_is_not_taken_for_one_of_years():
    """Clayton's upper tail is weak, but sums over many periods forget that. Over a year, VaR is 10% lower."""
    cells = {name: normal(0, 1) for name in "ab"}
    monthly = model(cells, {"family": "clayton", "theta": 2}, periods=12)
    models = CoalitionModels(model(cells), monthly, "d", "d")
    losses = Simulated(models, [0.99], [15.0]).losses([frozenset(models.drivers)])
    (expected,) = refit_figures(monthly, [0.99], 100_000, "d")
    assert figures_of(losses, [0.99])[0, 0, 0] == pytest.approx(expected.var.estimate, rel=0.025)


def test_a_matrix_that_only_loses_or_reorders_cells_is_no_change_of_dependence():
    def gaussian(names, matrix):
        return model({name: normal(1, 1) for name in names}, {"family": "gaussian", "correlation": matrix})

    old = gaussian("abc", [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    for rho, expected in ((0.2, ["cell"]), (0.1, ["cell", "dependence"])):
        models = CoalitionModels(old, gaussian("ca", [[1, rho], [rho, 1]]), "d", "d")
        assert [driver.part for driver in models.drivers] == expected


def test_two_seeds_give_only_noise_and_an_infinite_es_is_not_split(tmp_path):
    cells = {"a": compound(poisson(3), PARETO)}
    run = compared(tmp_path, {"seed": 1}, {"seed": 2}, cells=cells, draws=8192, levels=[0.99])
    (change,) = run.table("changes").itertuples()
    assert (change.measure, change.driver) == ("var", NOISE)
    assert change.effect == run.table("total_changes").change[0] != 0
    assert codes(run) == {"change-not-split"}
    assert run.table("what_changed").values.tolist() == [["job", "seed", 1, 2]]


@pytest.mark.long
def test_vines_empirical_laws_and_cells_with_only_shocks_leave_no_more_than_noise(tmp_path):
    vine = tomllib.loads((ROOT / "jobs" / "seven_cell_vine.toml").read_text())
    cells = {name: compound(poisson(2), lognormal(0, 1)) for name in vine["cells"]}
    old = {"cells": cells | {"listed": {"loss": {"family": "empirical", "values": [1, 2, 5]}}, "hit": {}}}
    old["shocks"] = {"s": {"frequency": poisson(1), "severity": {"hit": lognormal(1, 1)}}}
    name, copula = next((name, keys) for name, keys in vine["dependence"].items() if keys["family"] == "vine")
    run = compared(tmp_path, old, {"cells": cells, "dependence": {name: copula}}, draws=100_000, levels=[0.99])
    found = effects(run).effect
    assert set(found.index) == {"cells.hit (dropped)", "cells.listed (dropped)", "shocks.s", "dependence", NOISE}
    # The cell has no losses but the shock's, so either change alone takes them all away.
    assert found["cells.hit (dropped)"] == pytest.approx(found["shocks.s"])
    assert "change-unexplained" not in codes(run)


def test_an_approximate_method_is_not_passed_off_as_noise(tmp_path):
    cells = {"a": compound(poisson(100), lognormal(0, 1))}
    run = compared(tmp_path, {"method": "fft"}, {"method": "sla"}, cells=cells, levels=[0.99])
    assert "change-unexplained" in codes(run)


def test_the_command_compares_a_released_run_and_its_folder_verifies(tmp_path):
    spec = json.loads((RELEASED / "fitted" / "manifest.json").read_text())["model"]
    cells = {"<b>errors": spec["cells"]["errors"], "FRAUD": spec["cells"]["fraud"]}
    run_job(tmp_path / "new", cells=cells, method="fft", levels=[0.9, 0.99])
    result = command("compare", RELEASED / "fitted", tmp_path / "new", "--out", tmp_path / "out")
    assert result.returncode == 0, result.stderr
    run = ghdask.open_run(tmp_path / "out")
    assert set(run.table("changes").driver) == {"cells.<b>errors (new)", "cells.errors (dropped)", "periods", NOISE}
    assert codes(run) == {"not-compared", "how-split"}
    assert "VaR at 99% under independent" in result.stdout
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.count("<img") == 2
    assert "<b>" not in page
    assert command("verify", tmp_path / "out").returncode == 0


def test_what_cannot_be_compared_is_refused_before_anything_is_written(tmp_path):
    fitted = RELEASED / "fitted"
    cells = {"a": normal(10, 1)}
    levels = run_job(tmp_path / "levels", cells=cells, method="fft", levels=[0.9])
    names = run_job(tmp_path / "names", cells=cells, method="fft", dependence={"x": INDEPENDENT})
    refusals = {
        "is a sweep": RELEASED / "sweep",
        "is a study": RELEASED / "study",
        "share no level": levels,
        "share no dependence": names,
        "holds no ghdask run": tmp_path / "absent",
    }
    for words, other in refusals.items():
        with pytest.raises(ghdask.InputError, match=words):
            ghdask.compare(fitted, other, tmp_path / "out")
    with pytest.raises(ghdask.InputError, match="a folder of its own"):
        ghdask.compare(levels, levels, tmp_path / "names" / ".." / "levels", replace=True)
    manifest = shutil.copytree(fitted, tmp_path / "edited") / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"periods": 12', '"periods": 11'))
    with pytest.raises(ghdask.RunError, match="differ in the model"):
        ghdask.compare(fitted, tmp_path / "edited", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_cell_that_is_set_apart_is_a_change_of_dependence(tmp_path):
    cells = dict.fromkeys("abc", compound(poisson(10), lognormal(0, 1)))
    matrix = np.full((3, 3), 0.9) + 0.1 * np.eye(3)
    joined = {"family": "gaussian", "correlation": matrix.tolist()}
    apart = {"family": "gaussian", "correlation": matrix[:2, :2].tolist(), "apart": ["c"]}
    runs = [
        run_job(tmp_path / name, cells=cells, dependence={"one": table}, levels=[0.99], draws=100_000)
        for name, table in (("old", joined), ("new", apart))
    ]
    effects = (
        ghdask.compare(*runs, tmp_path / "out").table("changes").query("measure == 'var'").set_index("driver").effect
    )
    assert effects["dependence"] == pytest.approx(effects.sum(), rel=0.1)

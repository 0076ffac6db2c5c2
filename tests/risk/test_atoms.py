"""Distribution functions and contributions at the atoms that caps and fixed amounts make."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import ghdask
from ghdask.risk.importance import MIDDLE, POINTS, _placed, is_near_var
from tests.support import compound, lognormal, poisson, run_job


def fixed(amount):
    return {"family": "empirical", "values": [amount]}


@pytest.mark.parametrize("method", ["fft", "panjer"])
def test_the_cdf_jumps_at_each_multiple_of_a_cap(method):
    total = ghdask.compound(poisson(1.5), {"family": "exponential", "scale": 2, "cap": 3}, method)
    counts, capped = stats.poisson(1.5), math.exp(-1.5)
    # Below the cap no loss is at it, and a sum of exponentials is gamma.
    below = counts.pmf(0) + sum(counts.pmf(n) * stats.gamma(n, scale=2).cdf(3) for n in range(1, 40))
    assert total.cdf([3 - 1e-9, 3]) == pytest.approx([below, below + counts.pmf(1) * capped], abs=2e-5)
    for n in (2, 3):
        assert total.cdf(3 * n) - total.cdf(3 * n - 1e-9) == pytest.approx(counts.pmf(n) * capped**n, rel=1e-4)
    assert total.ppf(below + 0.01) == 3
    area, _ = integrate.quad(total.sf, 0, 3)
    assert total.stop_loss(3) == pytest.approx(total.mean() - area, rel=1e-4)


def contributions(tmp_path, cells, level, **keys):
    run = run_job(tmp_path, cells=cells, levels=[level], draws=600_000, **keys)
    (var,) = run.risk.query("cell == 'total'")["var"]
    first = run.table("allocation").iloc[0]
    assert first.var_high - first.var_low < 0.1 * var
    # The stated interval is about two standard errors each way.
    return var, pytest.approx(first.var_contribution, abs=first.var_high - first.var_low + 1e-9)


WAYS = [{}, {"sampling": "totals"}, {"precision": 0.01}]
INDEPENDENT_COPULA = {"dependence": {"g": {"family": "gaussian", "correlation": 0}}}


@pytest.mark.parametrize("keys", [*WAYS, INDEPENDENT_COPULA, INDEPENDENT_COPULA | {"precision": 0.01}])
def test_cells_share_a_caps_atom_as_they_share_its_probability(tmp_path, keys):
    cells = {"a": compound(poisson(0.05), lognormal(3, 1) | {"cap": 40})}
    cells["b"] = compound(poisson(0.08), lognormal(2, 1.2) | {"cap": 40})
    a, b = 0.05 * stats.norm.sf(math.log(40), 3, 1), 0.08 * stats.norm.sf(math.log(40), 2, 1.2)
    var, of_a = contributions(tmp_path, cells, 0.995, **keys)
    assert var == 40 and 40 * a / (a + b) == of_a


@pytest.mark.parametrize("keys", WAYS)
def test_sums_that_differ_only_by_rounding_are_one_atom(tmp_path, keys):
    # 0.3 is one loss of a, or 0.1 + 0.2 from the others, or three of b.
    rates, amounts = [0.03, 0.2, 0.1], [0.3, 0.1, 0.2]
    cells = {name: compound(poisson(rate), fixed(x)) for name, rate, x in zip("abc", rates, amounts, strict=True)}
    var, of_a = contributions(tmp_path, cells, 0.97, **keys)
    assert var == pytest.approx(0.3) and of_a == 0.3 * 0.03 / (0.03 + 0.2 * 0.1 + 0.2**3 / 6)


@pytest.mark.parametrize("keys", WAYS)
def test_beside_an_atom_its_cell_has_no_part(tmp_path, keys):
    cells = {"fee": compound(poisson(0.004), fixed(50)), "other": compound(poisson(0.1), lognormal(2, 1))}
    total = ghdask.compound(poisson(0.1), lognormal(2, 1))
    level = float(np.exp(-0.004) * total.cdf(48.5))
    var, of_fee = contributions(tmp_path, cells, level, **keys)
    assert 46 < var < 50 and of_fee == 0


def test_a_folder_whose_draws_smear_the_atoms_says_so(tmp_path, monkeypatch):
    job = {"cells": {"a": compound(poisson(0.5), lognormal(3, 1) | {"cap": 40})}, "sampling": "totals", "draws": 8192}
    with monkeypatch.context() as earlier:
        earlier.setattr("ghdask.aggregation.bands.atoms_of", lambda compounds: None)
        run_job(tmp_path / "old", **job)
    monkeypatch.setattr("ghdask.engine.portability.origin", lambda: "later code")
    assert "earlier-atoms" in set(run_job(tmp_path / "old", **job).table("notes").code)
    assert "earlier-atoms" not in set(run_job(tmp_path / "new", **job).table("notes").code)


def test_one_heavy_draw_of_a_pilot_is_no_atom():
    pilot = np.linspace(1, 2, POINTS)
    amounts = np.where(np.arange(POINTS) == MIDDLE + 1, pilot[MIDDLE], pilot)
    assert _placed(amounts, pilot, None)[1].tolist() == []
    assert _placed(amounts, np.append(pilot, [1.5] * 9), None)[1].tolist() == [1.5]


@pytest.mark.parametrize("known, on_atom", [(1.5, True), (1.501, False)])
def test_a_known_var_decides_which_side_of_an_atoms_edge_counts(known, on_atom):
    spread = np.linspace(1, 2, POINTS)
    # The pilot has the middle on the other side.
    amounts = np.maximum(spread, 1.5) + 0.1 * on_atom * (spread > 1.46)
    placed, atoms = _placed(amounts, np.repeat(amounts, 5), known)
    assert is_near_var(np.array([1.5, 1.502]), placed, atoms).tolist() == [on_atom, not on_atom]

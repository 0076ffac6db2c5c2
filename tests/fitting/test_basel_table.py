"""basel.csv against the standardised formula, worked by hand."""

import math

import pandas as pd
import pytest

import ghdask
from ghdask.analyses.basel import add_basel_table
from ghdask.fitting.calibration import calibrate
from ghdask.job.schema import Basel
from ghdask.results.csv_files import typed_rows
from ghdask.results.outputs import Outputs
from ghdask.results.rows import BaselRow
from tests.synthetic import data_table, monthly_losses

# For an indicator of 35bn euros: 12% of 1bn, 15% of 29bn and 18% of 5bn.
COMPONENT = 5.37e9


def multiplier(mean_annual_loss):
    return math.log(math.e - 1 + (15 * mean_annual_loss / COMPONENT) ** 0.8)


def record_of(data):
    return calibrate(ghdask.Job(data=data, fit={"severity": "lognormal"}))


def basel_row(basel, calibration):
    outputs = Outputs()
    add_basel_table(outputs, basel, calibration)
    (row,) = typed_rows(BaselRow, outputs.files["basel.csv"])
    return row


@pytest.mark.parametrize("euros", [1, 1e6, 0.134])
def test_the_capital_in_euros_is_the_same_in_any_unit(euros):
    basel = Basel(business_indicator=35e9 / euros, mean_annual_loss=9e8 / euros, euros_per_unit=euros)
    row = basel_row(basel, None)
    amounts = [row.business_indicator, row.indicator_component, row.mean_annual_loss, row.capital]
    assert row.multiplier == pytest.approx(multiplier(9e8))
    assert [euros * amount for amount in amounts] == pytest.approx([35e9, COMPONENT, 9e8, COMPONENT * multiplier(9e8)])


def test_the_first_bucket_ends_at_a_billion_euros_not_a_billion_units():
    row = basel_row(Basel(business_indicator=5e9, mean_annual_loss=1e9, euros_per_unit=0.1), None)
    assert (row.multiplier, row.capital) == pytest.approx((1, 0.12 * 5e9))
    assert "at most 1bn euros" in row.note


def test_only_the_last_ten_years_count():
    losses = monthly_losses(months=13 * 12)
    recent = losses.loss[losses.date >= "2013"].sum() / 10
    row = basel_row(Basel(business_indicator=35e6, euros_per_unit=1000), record_of(data_table(losses)))
    assert (row.years, row.mean_annual_loss) == pytest.approx((10, recent))
    assert row.capital == pytest.approx(COMPONENT / 1000 * multiplier(1000 * recent))


@pytest.mark.parametrize("years", [4, 7])
def test_a_shorter_record_is_averaged_over_its_own_years_and_needs_five(years):
    losses = monthly_losses(months=12 * years)
    mean = losses.loss[losses.loss >= 20_000].sum() / years
    row = basel_row(Basel(business_indicator=35e9), record_of(data_table(losses)))
    assert (row.years, row.mean_annual_loss) == pytest.approx((years, mean))
    assert row.multiplier == pytest.approx(multiplier(mean) if years >= 5 else 1)


def test_an_undated_record_is_averaged_over_all_its_years():
    losses = pd.DataFrame({"loss": range(20_001, 20_101)})
    row = basel_row(Basel(business_indicator=35e9), record_of({"file": losses, "amount": "loss", "years": 20}))
    assert row.mean_annual_loss == pytest.approx(2_005_050 / 20)


def test_a_declared_loss_comes_before_the_record():
    row = basel_row(Basel(business_indicator=35e9, mean_annual_loss=0), record_of(data_table(monthly_losses())))
    assert row.multiplier == pytest.approx(math.log(math.e - 1))


def test_a_multiplier_that_comes_to_one_is_not_put_down_to_a_small_indicator():
    row = basel_row(Basel(business_indicator=11e9, mean_annual_loss=1.62e9 / 15), None)
    assert (row.multiplier, row.note) == (1, "")

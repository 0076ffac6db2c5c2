"""What each chart draws, held against the CSV files, and where on the picture it is drawn."""

import json
import math
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

from ghdask.engine.replications import Replicated, label
from ghdask.interval import Interval
from ghdask.report import report_of
from ghdask.report.capital_charts import bootstrap_histogram, distribution, share_block
from ghdask.report.charts import (
    AMBER,
    BLUE,
    CHARACTER,
    DARK,
    EDGE,
    GREEN,
    GREY,
    RED,
    Axis,
    Box,
    Chart,
    Dots,
    Line,
    Scale,
    Text,
    shade,
)
from ghdask.report.drawing import figure_of, svg
from ghdask.report.experiments import scaling_charts
from ghdask.report.text import compact, figure
from ghdask.results.rows import AllocationRow, RiskRow
from ghdask.results.run import file_of, stores_of
from tests.report.reading import blocks_of, edited, read, top_total


def charts_of(run, chapter):
    return [chart for block in blocks_of(run, chapter) for chart in block.charts]


def marks(chart, kind):
    return [mark for mark in chart.marks if type(mark) is kind]


def assert_points(drawn, x, y):
    """Of all those marks, in order."""
    expected = np.array([axis.ravel() for axis in np.broadcast_arrays(x, y)], float)
    assert np.hstack([mark.points() for mark in drawn]) == pytest.approx(expected, nan_ok=True)


def assert_bars(boxes, starts, ends, places, upright=False):
    along, across = np.array([box.points() for box in boxes]).transpose(1, 0, 2)[:: -1 if upright else 1]
    assert along == pytest.approx(np.column_stack(np.broadcast_arrays(starts, ends)))
    assert across.mean(axis=1) == pytest.approx(list(places))
    assert np.all((np.ptp(across, axis=1) > 0.5) & (np.ptp(across, axis=1) <= 1))


def labels(chart):
    return [mark.text for mark in marks(chart, Text)]


def total(level, var, es):
    return RiskRow("d", "total", level, "simulation", 500, Interval(*var), Interval(*es), es[0], var[0] - 500, "")


# Of the draws 1 to 1000.
TOTALS = [total(0.9, (900, 880, 919), (950, 940, 961)), total(0.99, (990, 983, 996), (995, 991, 998))]


def test_the_body_of_draws_that_are_all_the_same_has_an_area_of_one():
    body, _, _ = distribution({"d": np.zeros(1000)}, TOTALS)
    x, density = body.marks[0].points()
    assert x.min() == 0 and np.trapezoid(density, x) == pytest.approx(1)


def test_the_distribution_has_the_draws_density_and_tail_and_the_reported_vars():
    draws = np.random.default_rng(1).permutation(np.arange(1.0, 1001))
    body, tail, convergence = distribution({"d": draws}, TOTALS)
    x, density = body.marks[0].points()
    assert (x[0], x[-1], np.trapezoid(density, x)) == pytest.approx((2, 981, 0.979))
    losses, chances = tail.marks[0].points()
    assert chances == pytest.approx([np.mean(draws >= loss) for loss in losses])
    assert (chances.min(), chances.max(), tail.x.log, tail.y.log) == (0.001, 0.5, True, True)
    assert_points(marks(tail, Dots), [900, 990], [0.1, 0.01])
    sizes, path = convergence.marks[0].points()
    assert list(path) == [np.quantile(draws[: int(size)], 0.99, method="inverted_cdf") for size in sizes]
    assert (sizes[0], sizes[-1]) == pytest.approx((500, 1000), abs=1) and "at 99% " in convergence.title
    assert_points(marks(convergence, Box), [-EDGE, EDGE], [983, 996])


def test_each_model_is_plotted_from_its_own_draws(runs):
    run = runs("fresh")
    _, tail, _ = charts_of(run, "Method")
    assert [line.points()[0].max() for line in marks(tail, Line)] == list(run.dataset.total.max("draw").values)
    totals = read(run, "risk", "cell == 'total'")
    assert_points(marks(tail, Dots), totals["var"], 1 - totals.level)


def test_the_opening_has_each_var_on_its_ranges(runs):
    run = runs("insured")
    chart = report_of(run).opening().chart
    top = "cell == 'total' and level == 0.99"
    gross, net = (read(run, name, top).iloc[0] for name in ("risk", "net"))
    refits = read(run, "bootstrap", top).set_index("measure").loc[["var", "net_var"]]
    boxes = marks(chart, Box)
    assert_bars(boxes[::2], refits.low, refits.high, [0, 1])
    assert_bars(boxes[1::2], [gross.var_low, net.var_low], [gross.var_high, net.var_high], [0, 1])
    assert [box.label for box in boxes[:2]] == ["what the data allow", "calculation error"]
    assert_points(marks(chart, Dots), [gross["var"], net["var"]], [0, 1])
    assert labels(chart) == [compact(gross["var"], 3), compact(net["var"], 3)]
    assert (chart.title, chart.y.names, chart.x.log) == ("VaR at 99%", ["independent", "independent, net"], True)


def test_the_shares_are_the_contributions_over_the_total(runs):
    run = runs("fresh")
    blocks = [block for block in blocks_of(run, "Cells") if block.charts]
    highest = top_total(run).dependence
    assert [block.is_folded for block in blocks] == [False, True]
    for block, dependence in zip(blocks, [highest, *{"apart", "joined"} - {highest}], strict=True):
        place = f"dependence == '{dependence}' and level == 0.995"
        parts = read(run, "allocation", place).sort_values("var_contribution", ascending=False)
        for chart, name in zip(block.charts, ("VaR", "ES"), strict=True):
            shares = parts[f"{name.lower()}_contribution"] / read(run, "risk", place)[name.lower()].iloc[-1]
            assert (chart.title, chart.y.names) == (f"Share of {name} at 99.5%: {dependence}", list(parts.cell))
            assert_bars(marks(chart, Box), 0, 100 * shares, [0, 1])
            assert_points(marks(chart, Text), 100 * shares, [0, 1])
            assert labels(chart) == [f"{share:.1%}" for share in shares]


def shares_chart(parts):
    """Of an ES of 995."""
    return share_block(TOTALS[1], [AllocationRow("d", cell, 0.99, 9.95 * part) for cell, part in parts.items()]).charts[
        0
    ]


def test_many_shares_are_gathered_and_two_part_names_make_a_grid():
    bars = shares_chart({f"c{n}": n / 10 for n in range(1, 31)})
    assert (bars.y.names[0], *bars.y.names[-2:], labels(bars)[-1]) == ("c30", "c7", "6 other cells", "2.1%")
    grid = shares_chart({"a / x": 10, "a / y": 60, "b / y": 30})
    assert (grid.y.names, grid.x.names, labels(grid)) == (["a", "b"], ["x", "y"], ["10.0%", "60.0%", "30.0%"])
    assert_points(marks(grid, Text), [0, 1, 1], [0, 0, 1])
    assert np.mean([box.points() for box in marks(grid, Box)], axis=2) == pytest.approx(
        np.array([[0, 0], [1, 0], [1, 1]])
    )
    assert [box.colour for box in marks(grid, Box)] == [shade(1 / 6), BLUE, shade(0.5)]
    assert [shade(strength, "#0055ff") for strength in (-1, 0.2, 2)] == ["#ffffff", "#ccddff", "#0055ff"]


def test_the_refits_histograms_have_the_replications_and_the_reported_figure(runs):
    run = runs("pooled")
    values = Replicated.read(stores_of(run)["bootstrap"], max_failures=1).values
    rows = read(run, "bootstrap", "cell == 'total' and level == 0.99 and measure in ['var', 'es']")
    for chart, row in zip(charts_of(run, "Estimation error"), rows.itertuples(), strict=True):
        own = values[label(row.measure, row.dependence, "total", 0.99)]
        x, counts = chart.marks[0].points()
        assert (x[0], x[-1], counts.sum()) == pytest.approx((own.min(), own.max(), 2 * own.size))
        assert_points(chart.marks[1:], row.estimate, [-EDGE, EDGE])
        assert chart.title.lower() == f"{row.dependence}: {row.measure}" and not chart.x.label
    wide, narrow = (bootstrap_histogram("", np.array([2, high, np.inf]), np.inf) for high in (21, 19))
    assert (wide.x.label, wide.x.log, narrow.x.log, len(wide.marks)) == ("1 of 3 are infinite", True, False, 1)


def test_a_fits_plots_have_its_diagnostics(runs):
    at = json.loads(file_of(runs("checked"), "diagnostics.json"))["all"]
    qq, excess, hill = charts_of(runs("checked"), "Fits")
    assert_points(marks(qq, Dots), at["fitted"], at["observed"])
    assert_points(marks(qq, Line), *[[min(at["observed"]), max(at["observed"])]] * 2)
    assert (qq.x, qq.y) == (Axis("fitted", log=True), Axis("loss", log=True))
    assert_points(excess.marks, at["threshold"], at["mean_excess"])
    assert_points(hill.marks, at["k"], at["hill"])


def test_the_record_is_plotted_against_the_model(runs):
    checks = read(runs("pooled"), "validation")
    checks.loc[[0, 9], "verdict"] = "warning", "alarm"
    run = edited(runs("pooled"), validation=checks)
    in_time, on_law, p_values = charts_of(run, "The model against its record")
    years, totals = read(run, "years"), read(run, "risk", "cell == 'total' and level == 0.99")
    assert_bars(marks(in_time, Box), 0, years.total, range(len(years)), upright=True)
    assert_points(marks(in_time, Line), [-EDGE, EDGE], totals[["var"]])
    assert [line.label for line in marks(in_time, Line)] == [f"VaR 99%: {name}" for name in totals.dependence]
    assert_points(on_law.marks[-1:], sorted(years.total), 1 - np.arange(1, len(years) + 1) / (len(years) + 1))
    assert_points(p_values.marks, checks.p.clip(1e-8), checks.check.factorize()[0])
    colours = checks.verdict.map({"pass": GREY, "warning": AMBER, "alarm": RED})
    assert [dot.colour for dot in p_values.marks] == list(colours)
    assert [dot.radius > 3 for dot in p_values.marks] == list(checks.cell == "total")


def test_the_tornado_and_the_backtest(runs):
    run = runs("checked")
    (tornado,) = charts_of(run, "Sensitivity")
    rows = read(run, "sensitivity", "cell == 'total' and level == 0.99 and change != 'none' and ratio > 0")
    rows = rows.sort_values("ratio", key=lambda ratios: np.maximum(ratios, 1 / ratios), ascending=False)
    assert (tornado.y.names, labels(tornado)) == (list(rows.change), [figure(ratio, 3) for ratio in rows.ratio])
    assert_bars(marks(tornado, Box), 1, rows.ratio, range(len(rows)))
    assert [box.colour for box in marks(tornado, Box)] == [RED if ratio > 1 else BLUE for ratio in rows.ratio]
    assert_points(marks(tornado, Line), [[1], [0.5], [2]], [-EDGE, EDGE])
    assert tornado.title.startswith("independent: the total's VaR at 99% ")
    assert tornado.x.log and math.prod(tornado.x.including) == pytest.approx(1)
    (backtest,), periods = charts_of(run, "Backtest"), read(run, "backtest")
    assert_points(marks(backtest, Dots), range(len(periods)), periods["transform"])
    assert_points(backtest.marks[:2], [-EDGE, EDGE], [[0.95, 1], [0.5, 0.5]])
    assert backtest.x.names == list(periods.start)


def test_the_totals_lie_on_their_bounds(runs):
    run = runs("after")
    for chart, row in zip(
        charts_of(run, "Dependence"), read(run, "bounds").sort_values("level").itertuples(), strict=True
    ):
        totals = read(run, "risk", f"cell == 'total' and level == {row.level}")
        assert_points(chart.marks[:2], [[row.best, row.worst], [row.comonotone] * 2], [-EDGE, EDGE])
        assert_points(marks(chart, Line)[1:], totals[["var_low", "var_high"]], [[0], [1]])
        assert_points(marks(chart, Dots), totals["var"], [0, 1])
        assert (chart.y.names, labels(chart)) == (list(totals.dependence), list(map(compact, totals["var"])))
        assert re.findall(r"[\d.]+k", chart.title) == [compact(x) for x in (row.best, row.comonotone, row.worst)]


def test_a_vine_is_drawn_with_its_taus_and_densities(runs):
    model = runs("vine").manifest["model"]
    tree, gaussian, _ = charts_of(runs("vine"), "Dependence")
    names = [f"{number} {cell}" for number, cell in enumerate(model["cells"], start=1)]
    places = {mark.text: np.ravel(mark.points()) for mark in marks(tree, Text)}
    assert (tree.title, gaussian.title) == ("Tree 1", "3,1: gaussian")
    (rho,) = next(edge["parameters"] for edge in model["dependence"]["vine"]["edges"] if edge["family"] == "gaussian")
    tau = 2 / math.pi * math.asin(rho)
    assert places[f"gaussian\nτ {tau:.2f}"] == pytest.approx((places[names[0]] + places[names[2]]) / 2)
    assert [list(places[name]) for name in names] == [[1, 1], [1, 0], [0, 0.5]]
    law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    heights = {round(float(np.median(law.pdf(np.transpose(line.points())))), 3) for line in gaussian.marks}
    assert sorted(heights) == pytest.approx([0.01, 0.025, 0.05, 0.1, 0.15], abs=0.001)


def test_a_waterfall_leads_from_the_old_figure_to_the_new(runs):
    blocks = [block for block in blocks_of(runs("changes"), "Why they moved") if block.charts]
    assert len(blocks) == 4
    assert [chart.title for chart in report_of(runs("changes")).main_charts()] == [block.title for block in blocks]
    for block in blocks:
        (chart,) = block.charts
        # test_shown_figures.py holds these rows to the files.
        old, *effects, _ = [row["amount"].value / 1e3 for row in block.rows]
        errors = np.array([row["se"].value / 1e3 for row in block.rows[1:-1]])
        reached, places = np.cumsum([old, *effects]), np.arange(1, len(effects) + 1)
        assert (chart.x.label, chart.y.names) == ("thousands", [row["driver"] for row in block.rows])
        assert_bars(marks(chart, Box), reached[:-1], reached[1:], places)
        assert [box.colour for box in marks(chart, Box)] == [*(RED if x > 0 else GREEN for x in effects[:-1]), DARK]
        assert_points(marks(chart, Dots), reached[[0, -1]], [0, len(reached)])
        steps = [f"{'+' * (effect > 0)}{figure(effect)}" for effect in effects]
        assert labels(chart) == [figure(old), *steps, figure(reached[-1])]
        whiskers = [line for line in marks(chart, Line) if line.colour == "black"]
        expected = [((x - 2 * se, x + 2 * se), y) for x, se, y in zip(reached[1:], errors, places, strict=True) if se]
        assert [(tuple(line.x), line.y) for line in whiskers] == [(pytest.approx(x), y) for x, y in expected]


def experiment_charts(runs, **plot):
    rows = [
        {"n": n, "level": level, "way": way, "error": sign * n * level}
        for n in (10, 20)
        for level in (0.9, 0.999)
        for way, sign in (("up", 1), ("down", -2))
    ]
    plots = [{"name": "plot", "title": "Plot", "table": "study", **plot}]
    return charts_of(edited(runs("study"), {"plots": plots}, study=rows), "Plots")


def test_a_study_is_plotted_as_it_asks(runs):
    low, high = experiment_charts(runs, x="n", y="error", series=["way"], panels=["level"], log="x")
    assert (low.title, high.title, low.x.log, low.y.log) == ("level 0.9", "level 0.999", True, False)
    assert [(line.label, line.dashed) for line in marks(low, Line)] == [("up", False), ("down", False)]
    for kind in (Line, Dots):
        assert_points(marks(low, kind), [10, 20], [[9, 18], [-18, -36]])
    (by_level,) = experiment_charts(runs, x="level", y="error", where={"n": 10, "way": "up"}, log="xy")
    assert (by_level.x.names, by_level.x.log, by_level.y.log) == (["90%", "99.9%"], False, True)
    assert_points(marks(by_level, Line), [0, 1], [9, 9.99])
    (by_name,) = experiment_charts(runs, x="way", y="error", where={"n": 10, "level": 0.9})
    assert_points(by_name.marks, [0, 1], [9, -18])
    up, down = experiment_charts(runs, x="n", y="level", z="error", panels=["way"])
    assert (down.x.names, down.y.names, labels(down)) == (["10", "20"], ["0.999", "0.9"], ["-18", "-20", "-36", "-40"])
    assert_points(marks(down, Text), [0, 0, 1, 1], [1, 0, 1, 0])
    assert_bars(marks(down, Box), [-0.5, -0.5, 0.5, 0.5], [0.5, 0.5, 1.5, 1.5], [1, 0, 1, 0])
    assert [marks(chart, Box)[-1].colour for chart in (up, down)] == [shade(1 / 1.8, BLUE), shade(1 / 1.8, RED)]


def test_scaling_shows_the_speed_up_and_where_the_time_goes(runs):
    speed, *splits, whole = scaling_charts(runs("scaling"))
    table = read(runs("scaling"), "scaling")
    assert_points(marks(speed, Line), [2, 4, 8], np.reshape([1, 2, 4, *table.speedup], (3, 3)))
    assert [line.label for line in marks(speed, Line)] == ["ideal", "strong", "weak"]
    strong, weak = table[:3], table[3:]
    assert_points(marks(whole, Line), [2, 4, 8], np.array([strong.predicted, strong.whole, weak.predicted, weak.whole]))
    assert [line.label for line in marks(whole, Line)][:2] == ["strong, predicted", "strong, measured"]
    activities = ["sampling", "writing", "reducing", "scheduling"]
    for chart, (mode, own) in zip(splits, table.groupby("mode"), strict=True):
        ends = own[activities].cumsum(axis=1).values
        assert_bars(chart.marks, (ends - own[activities].values).ravel(), ends.ravel(), np.repeat([0, 1, 2], 4), True)
        assert (chart.title.lower(), [box.label for box in chart.marks]) == (f"{mode} scaling", activities * 3)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("names", [None, ["0", "1", "2", "3"]])
def test_every_mark_is_drawn_where_the_axes_labels_say(log, names):
    drawn = [Line([10, 1000], [1, 3]), Box([10, 1000], [1, 3]), Dots([10, 1000], [1, 3]), Text(1000, 3, text="word")]
    chart = Chart("<a & b>", Axis("across", log=log), Axis("up", names=names), drawn, width=680)
    picture = ElementTree.fromstring(svg(chart))
    texts = {node.text: (float(node.get("x")), float(node.get("y"))) for node in picture.iter() if node.text}
    # A text's baseline is 4 pixels under its middle.
    right, first, last = texts["1k"][0], texts["1"][1] - 4, texts["3"][1] - 4
    left = texts["10"][0] if log else np.interp(10, [0, 1000], [right - 2.5 * (right - texts["600"][0]), right])
    *_, line, box, dots, _ = picture
    for path in (line, dots):
        ends = np.array(re.findall(r"[ML]([\d.]+) ([\d.]+)", path.get("d")), float)
        assert ends == pytest.approx(np.array([[left, first], [right, last]]), abs=0.3)
    sides = [float(box.get(side)) for side in ("x", "y", "width", "height")]
    assert sides == pytest.approx([left, min(first, last), right - left, abs(last - first)], abs=0.3)
    assert texts["word"] == texts["1k"][:1] + texts["3"][1:] and (last < first) == (names is None)
    assert 0 < left < right < 680 and texts["<a & b>"][1] < min(first, last)
    assert max(first, last) < texts["1k"][1] < texts["across"][1] < float(picture.get("height"))

    (axes,) = figure_of([chart]).axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[10, 1], [1000, 3]]] * 2
    assert axes.patches[0].get_xy()[:4].tolist() == [[10, 1], [1000, 1], [1000, 3], [10, 3]]
    assert axes.texts[0].get_position() == (1000, 3)
    assert {tick.get_text(): tick.get_position()[0] for tick in axes.get_xticklabels()}["1k"] == 1000
    assert (axes.get_xscale() == "log", axes.get_yscale(), axes.yaxis_inverted()) == (log, "linear", bool(names))


@pytest.mark.parametrize("seed", range(4))
def test_ticks_have_room_and_plain_distinct_labels_on_any_range(seed):
    random = np.random.default_rng(seed)
    for _ in range(200):
        low = 10 ** random.uniform(-8, 13)
        high = low * (1 + 10 ** random.uniform(-6, 9))
        scale = Scale.of(Axis(log=bool(random.integers(2))), np.array([low, high]))
        assert scale.low < low < high < scale.high
        values, labels = zip(*scale.ticks(260, is_vertical=False), strict=True)
        assert len(set(labels)) == len(labels)
        assert not any(re.search(r"e\+|e.*[kmn]", label) for label in labels)
        assert np.all(np.diff(scale.share(np.array(values))) * 260 > CHARACTER * max(map(len, labels)))

"""g-and-h cells under each copula and under vines, on one core, for each draw."""

import tomllib
from pathlib import Path
from statistics import NormalDist

import numpy as np

from benchmarks import baselines
from benchmarks.kernels import simulator

JOB = tomllib.loads((Path(__file__).parents[1] / "jobs" / "seven_cell_vine.toml").read_text())
MARGINS = [[cell["loss"][key] for key in "abgh"] for cell in JOB["cells"].values()]
VALUES, VINE_DRAWS = 2**22, 2**17
# Each family's keys beside its matrix.
COPULAS = {"gaussian": {}, "t": {"df": 5}, "clayton": {"theta": 2}, "gumbel": {"theta": 1.5}, "frank": {"theta": 4}}
# Each has a Kendall's tau of 0.2 to 0.4.
PAIRS = {
    "gaussian": [0.4], "t": [0.4, 5], "clayton": [1.2], "gumbel": [1.5], "frank": [3], "joe": [1.6], "bb1": [0.5, 1.3],
    "bb6": [1.3, 1.3], "bb7": [1.4, 0.7], "bb8": [2.5, 0.7], "tawn": [0.5, 0.8, 2],
}  # fmt: skip


def _margins(cells):
    """The paper's seven, and then ever smaller copies of them, so that no two cells share a table."""
    return [[a * 0.9**copy, b * 0.9**copy, g, h] for copy in range(int(cells) // 7) for a, b, g, h in MARGINS]


def _keys(family, cells):
    if family not in ("gaussian", "t"):
        return COPULAS[family]
    apart = np.abs(np.subtract.outer(np.arange(cells), np.arange(cells)))
    return COPULAS[family] | {"correlation": (0.2 + 0.8 * 0.5**apart).tolist()}


def _ours(margins, dependence, draws):
    names = [*JOB["cells"], *map(str, range(7, len(margins)))]
    laws = [{"loss": dict(zip("abgh", margin, strict=True), family="gh")} for margin in margins]
    compiled = simulator(cells=dict(zip(names, laws, strict=True)), dependence={"d": dependence})
    chunk = 2**17 * 7 // len(margins)
    return lambda: [compiled.draw(start, start + chunk)[1][0] for start in range(0, draws, chunk)], draws


def _draws(margins):
    return VALUES // (len(margins) // 7 * 8)


def _totals(scores, margins):
    return sum(baselines.gh_values(row, *margin) for row, margin in zip(scores, margins, strict=True))


def ghdask_copula(family, cells):
    margins = _margins(cells)
    return _ours(margins, {"family": family, **_keys(family, len(margins))}, _draws(margins))


def numpy_copula(family, cells):
    margins, random = _margins(cells), np.random.default_rng(1)
    draws = _draws(margins) // 2
    block = draws // 32
    scores = getattr(baselines, f"{family}_scores")(random, (len(margins), block), **_keys(family, len(margins)))
    return lambda: [_totals(scores(), margins) for _ in range(draws // block)], draws


def ghdask_full_vine(family):
    """A D-vine with that pair on all 21 edges."""
    names = list(JOB["cells"])
    edges = [
        {"pair": [names[i], names[j]], "given": names[i + 1 : j], "family": family, "parameters": PAIRS[family]}
        for i in range(7)
        for j in range(i + 1, 7)
    ]
    return _ours(MARGINS, {"family": "vine", "edges": edges}, VINE_DRAWS)


def rscopulas_full_vine():
    """Of Gaussian pairs. Only its uniforms are timed, which favours it."""
    from rscopulas import VineCopula

    # The correlations whose partial correlations along the D-vine are all the same.
    matrix = np.eye(7)
    for i, j in sorted(zip(*np.triu_indices(7, 1), strict=True), key=lambda pair: pair[1] - pair[0]):
        between = slice(i + 1, j)
        explained = matrix[[i, j], between] @ np.linalg.solve(matrix[between, between], matrix[between, [i, j]])
        spread = np.sqrt(np.prod(1 - np.diag(explained)))
        matrix[i, j] = matrix[j, i] = explained[0, 1] + PAIRS["gaussian"][0] * spread
    vine = VineCopula.gaussian_d_vine(range(7), matrix)

    def work():
        u = vine.sample(VINE_DRAWS, seed=1)
        return lambda: [_totals(np.vectorize(NormalDist().inv_cdf)(u.T), MARGINS)]

    return work, VINE_DRAWS


def ghdask_vine():
    return _ours(MARGINS, JOB["dependence"]["vine"], VINE_DRAWS)


def library_vine():
    import pyvinecopulib
    from scipy.special import ndtri

    from ghdask.copulas import as_copula
    from ghdask.copulas.vine import library_pair

    vine = as_copula(JOB["dependence"]["vine"], list(JOB["cells"]))
    trees = [[(e.first + 1, e.second + 1, [c + 1 for c in e.given]) for e in tree] for tree in vine.trees]
    structure = pyvinecopulib.RVineStructure.from_trees(7, trees)
    # Every pair of this vine is exchangeable, so an edge's direction does not matter.
    pairs = {frozenset((e.first + 1, e.second + 1)): e.pair for tree in vine.trees for e in tree}
    copulas = [[library_pair(pairs[frozenset(edge[:2])]) for edge in tree] for tree in structure.get_trees()]
    twin = pyvinecopulib.Vinecop.from_structure(structure=structure, pair_copulas=copulas)

    def work():
        return [_totals(ndtri(twin.sample(VINE_DRAWS, seeds=[1]).T.clip(1e-16, 1 - 1e-16)), MARGINS)]

    return work, VINE_DRAWS


def write_paper_analysis(folder):
    """Bee and Hambuckers' whole analysis, on 114 synthetic months drawn from their own model."""
    months = simulator(cells=JOB["cells"], dependence={"d": JOB["dependence"]["vine"]}).draw(0, 4096)[0][0].T
    months = months[np.all(months > 0, axis=1)][:114]
    dates = np.arange("2005-01", "2014-07", dtype="datetime64[M]")
    lines = [",".join([f"{date}-01", *map(str, row)]) for date, row in zip(dates, months, strict=True)]
    Path(folder, "months.csv").write_text("\n".join([",".join(["Date", *JOB["cells"]]), *lines]))
    Path(folder, "job.toml").write_text(f"""
        periods = 1
        levels = {JOB["levels"]}
        data = {{ file = "months.csv", date = "Date", amount = {list(JOB["cells"])} }}
        fit = {{ model = "totals", estimator = "two-step" }}
        bootstrap = {{ replications = 500, draws = 100_000 }}
        dependence.vine.family = "vine"
        dependence.gaussian.family = "gaussian"
        dependence.comonotone.family = "comonotone"
    """)
    return Path(folder, "job.toml")

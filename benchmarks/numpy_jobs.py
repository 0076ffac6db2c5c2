"""Whole jobs in one NumPy process: `python -m benchmarks.numpy_jobs JOB OUT`. Nothing here imports ghdask.

It prints the sum of the cells' VaRs at the job's first level. With OUT "-" it stores nothing.
Copulas and shocks are left out, which only makes it faster.
"""

import math
import sys
import tomllib
from pathlib import Path

import numpy as np

from benchmarks.baselines import compound_totals, gh_values

CHUNK = 2**19


def severity_sampler(random, law):
    parameters = [law[key] for key in "abgh"]
    if "threshold" not in law:
        return lambda n: gh_values(random.standard_normal(n), *parameters)
    # Rejecting normals is faster than inverting the normal cdf.
    grid = np.linspace(-8, 8, 160_001)
    cut = np.interp(law["threshold"], gh_values(grid.copy(), *parameters), grid)
    recorded = math.erfc(cut / math.sqrt(2)) / 2

    def losses(n):
        z = random.standard_normal(int(n / recorded + 8 * math.sqrt(n) + 50))
        return gh_values(z[z > cut][:n], *parameters)

    return losses


def var_and_es(x, levels):
    ranks = [math.ceil(level * x.size) - 1 for level in levels]
    upper = np.sort(np.partition(x, ranks[0])[ranks[0] :])
    return [(upper[rank - ranks[0]], upper[rank - ranks[0] :].mean()) for rank in ranks]


def main(path, out):
    job, random = tomllib.loads(Path(path).read_text()), np.random.default_rng(1)
    draws, cells = int(job["draws"]), job["cells"].values()
    total, summed = np.zeros(draws), 0.0
    if out != "-":
        import zarr

        group = zarr.create_group(out)
        stored = {
            name: group.create_array(
                name,
                shape=(*shape, draws),
                chunks=(*[1] * len(shape), CHUNK),
                dtype="f8",
                compressors=zarr.codecs.Crc32cCodec(),
            )
            for name, shape in (("loss", (1, len(cells))), ("total", (1,)))
        }
    for j, cell in enumerate(cells):
        x = compound_totals(random, draws, cell["frequency"]["mean"], severity_sampler(random, cell["severity"]))
        total += x
        summed += var_and_es(x, job["levels"])[0][0]
        if out != "-":
            stored["loss"][0, j] = x
    if out != "-":
        stored["total"][0] = total
    if len(cells) > 1:
        var_and_es(total, job["levels"])
    print(summed)


if __name__ == "__main__":
    main(*sys.argv[1:])

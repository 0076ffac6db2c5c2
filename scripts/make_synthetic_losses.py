"""Write jobs/synthetic_losses.csv: ten invented years of one bank's losses. No real data goes in."""

import csv
from pathlib import Path

import numpy as np

# Event type: losses a month (recorded or not), and the g-and-h parameters of one loss.
EVENT_TYPES = {
    "Internal fraud": (2.0, (45e3, 70e3, 1.7, 0.10)),
    "External fraud": (9.0, (20e3, 20e3, 1.3, 0.08)),
    "Employment practices": (3.0, (25e3, 25e3, 1.3, 0.06)),
    "Clients and products": (5.0, (50e3, 80e3, 1.8, 0.12)),
    "Physical assets": (2.5, (18e3, 15e3, 1.2, 0.15)),
    "System failures": (2.0, (25e3, 30e3, 1.5, 0.08)),
    "Execution and delivery": (11.0, (24e3, 28e3, 1.6, 0.10)),
}
THRESHOLD = 10_000


def main():
    random = np.random.default_rng(2015)
    rows = []
    for month in np.arange("2015-01", "2025-01", dtype="datetime64[M]"):
        # A bad month is bad everywhere: this gives the copulas something to find.
        stress = random.gamma(8, 1 / 8)
        for name, (rate, (a, b, g, h)) in EVENT_TYPES.items():
            z = random.standard_normal(random.poisson(rate * stress))
            for amount in a + b * np.expm1(g * z) / g * np.exp(h * z * z / 2):
                if amount >= THRESHOLD:
                    rows.append((str(month.astype("datetime64[D]") + random.integers(28)), name, round(amount)))
    with (Path(__file__).parents[1] / "jobs" / "synthetic_losses.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([("Date", "Event type", "Synthetic loss"), *sorted(rows)])


if __name__ == "__main__":
    main()

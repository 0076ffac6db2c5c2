"""How near `auto` comes on real records and on the invented banks, and how often a sound bank gets an alarm."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

import ghdask
from benchmarks.harness import ROOT, verdict
from ghdask.analyses.studies.estimation import simulated_history
from ghdask.engine.clusters.supply import local_cluster
from ghdask.fitting.calibration import calibrate

RECORDS = Path(os.environ.get("GHDASK_RECORDS", ROOT.parent / "shared" / "records"))
BANKS = sorted((ROOT / "jobs" / "banks").glob("*.toml"))
SHORT_RECORDS = {"lognormal_20": 5, "mixture_8": 5}
HISTORIES = int(os.environ.get("GHDASK_HISTORIES", 40))


def years_of(bank):
    return SHORT_RECORDS.get(bank.stem, 10)


def study(client, **keys):
    with tempfile.TemporaryDirectory() as out:
        return ghdask.run(ghdask.Job(levels=[0.999], study=keys), out, client=client).table("study").set_index("fit")


def fits(replications, of_threshold):
    return {
        "auto": {"severity": "auto", "replications": replications},
        "threshold": {"severity": "auto", "tail_start": "threshold", "replications": of_threshold},
    }


def real_tails():
    records = {file.stem: {"file": file, "amount": "Loss"} for file in sorted(RECORDS.glob("*.csv"))}
    if not records:
        print(f"       skipped: no records in {RECORDS}; set GHDASK_RECORDS")
        return
    with local_cluster(2) as cluster, Client(cluster) as client:
        scores = study(client, kind="thinning", records=records, replications=HISTORIES, fits=fits(400, 400))
    print(scores.round(4).to_string())
    auto = scores.loc["auto"]
    yield verdict(f"Error on {len(records)} real records", f"{auto.error:.3f} (at most 0.65)", auto.error <= 0.65)
    yield verdict("Ten times off", f"{auto.ten_times_off:.2%} (under 0.5%)", auto.ten_times_off < 0.005)
    yield verdict("Coverage", f"{auto.coverage:.1%} (92% to 98%)", 0.92 <= auto.coverage <= 0.98)
    yield verdict("Median width", f"{auto.width:.1f} (at most 14)", auto.width <= 14)


def invented_banks():
    rows = {}
    with local_cluster(2) as cluster, Client(cluster) as client:
        for bank in BANKS:
            keys = {"file": bank, "years": years_of(bank), "replications": HISTORIES}
            scores = study(client, kind="estimation", fits=fits(40, 0), **keys)
            rows[bank.stem] = scores.loc["auto", ["median", "error", "error_se", "coverage", "width"]].to_dict()
            rows[bank.stem] |= {f"threshold {name}": scores.loc["threshold", name] for name in ("median", "error")}
            print(f"       {bank.stem}:", ", ".join(f"{name} {value:.2f}" for name, value in rows[bank.stem].items()))
    table = pd.DataFrame(rows).T
    error, before = table.error.mean(), table["threshold error"].mean()
    worst = (table.error - table["threshold error"]).max()
    yield verdict("Mean error on the banks", f"{error:.3f} (from the threshold, {before:.3f})", error <= before)
    yield verdict("The most by which one is worse", f"{worst:.2f} (at most 0.15)", worst <= 0.15)
    yield verdict("Mean coverage", f"{table.coverage.mean():.1%} (at least 90%)", table.coverage.mean() >= 0.9)


def alarms_of_a_history(bank, number):
    """The codes of a whole run's alarms. The losses of each year are spread over its months."""
    random = np.random.default_rng([number, *bank.stem.encode()])
    record = simulated_history(calibrate(ghdask.Job.from_toml(bank)).model, years_of(bank), 0, random)
    cells = []
    for name, amounts in record.amounts.items():
        months = np.datetime64("2010-01") + 12 * record.periods[name] + random.integers(12, size=amounts.size)
        cells.append(pd.DataFrame({"cell": name, "loss": amounts, "date": months.astype("datetime64[s]")}))
    data = {"file": pd.concat(cells), "amount": "loss", "cell": "cell", "date": "date", "threshold": record.threshold}
    job = ghdask.Job(data=data, fit={"severity": "auto", "tests": 0}, method="fft", levels=[0.999])
    with tempfile.TemporaryDirectory() as out:
        return sorted(set(ghdask.run(job, out).table("notes").query("severity == 'alarm'").code))


def false_alarms():
    from concurrent.futures import ProcessPoolExecutor

    histories = [(bank, number) for number in range(HISTORIES) for bank in BANKS]
    with ProcessPoolExecutor(2) as pool:
        found = list(pool.map(alarms_of_a_history, *zip(*histories, strict=True)))
    for (bank, number), codes in zip(histories, found, strict=True):
        if codes:
            print(f"       {bank.stem}, history {number}: {', '.join(codes)}")
    share = np.mean([bool(codes) for codes in found])
    yield verdict(f"Alarms in {len(found)} sound histories", f"{share:.1%} (at most 2%)", share <= 0.02)

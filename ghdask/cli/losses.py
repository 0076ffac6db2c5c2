"""The commands that work on losses and stop short of capital: `fit` and `prepare`."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from ghdask.cli.shared import (
    Cluster,
    JobFile,
    Replace,
    Scheduler,
    Workers,
    carry_out,
    levels_of,
    numbers,
    resources_of,
    tell_notes,
)
from ghdask.errors import InputError, about
from ghdask.report.text import harmless


def _option(text: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


def _data_keys(
    file: Path, amount: list[str] | None, cell: list[str] | None, threshold: str | None, settings: list[str] | None
) -> dict[str, Any]:
    """The options as the keys of a [data] table."""
    from ghdask.job.job_file import parse_setting
    from ghdask.records.guess import guess_columns

    keys: dict[str, Any] = {"file": file}
    for key, columns in (("amount", amount), ("cell", cell)):
        if columns:
            keys[key] = columns[0] if len(columns) == 1 else columns
    if threshold:
        keys["threshold"] = threshold
    keys |= dict(map(parse_setting, settings or ()))
    if "amount" not in keys:
        amounts = guess_columns(file, keys.get("sheet"), keys.get("encoding")).amounts
        if len(amounts) > 1:
            raise InputError(f"{file} has several columns of numbers; choose with --amount from: {', '.join(amounts)}")
        keys["amount"] = amounts[0]
    return keys


def _range(text: str) -> tuple[float, float]:
    ends = numbers("--predict", text)
    if len(ends) != 2:
        raise InputError(f"--predict {text}: give the two ends of a range, such as 0,10000")
    return ends[0], ends[1]


def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A loss file.")],
    amount: Annotated[list[str] | None, _option("The column of losses; repeat for one cell each.", "COLUMN")] = None,
    cell: Annotated[list[str] | None, _option("Fit each value of this column apart.", "COLUMN")] = None,
    threshold: Annotated[str | None, _option("The collection threshold, or `unknown`.", "T")] = None,
    family: Annotated[
        list[str] | None, _option("A family to fit; the default compares seven, and auto.", "NAME")
    ] = None,
    estimator: Annotated[
        str, _option("mle, quantile, robust, indirect, two-step, moments, lmoments or pot.", "NAME")
    ] = "mle",
    approach: Annotated[str, _option("truncated, naive, shifted or empirical.", "NAME")] = "truncated",
    option: Annotated[list[str] | None, _option("An option of the estimator.", "KEY=VALUE")] = None,
    settings: Annotated[
        list[str] | None, _option("A key of [data], such as sheet or decimal.", "KEY=VALUE", "--set")
    ] = None,
    levels: Annotated[str, _option("Levels of the quantiles shown.", "LIST")] = "0.95,0.99,0.999",
    tests: Annotated[int, typer.Option(min=0, metavar="N", help="Refits behind each p-value.")] = 99,
    bootstrap: Annotated[int | None, _option("Bootstrap each cell's best fit N times.", "N")] = None,
    parametric: Annotated[bool, typer.Option("--parametric", help="Bootstrap from the fitted law.")] = False,
    predict: Annotated[
        str | None, _option("Predict the losses in a range, such as below the threshold.", "LOW,HIGH")
    ] = None,
    seed: Annotated[int, _option("The seed of the tests and the bootstrap.", "N")] = 1,
    out: Annotated[str | None, _option("Keep the tables and replications in this folder.", "DIR")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    replace: Replace = False,
) -> None:
    """Fit and compare distributions on a loss file."""
    from ghdask.job.job_file import parse_setting
    from ghdask.job.schema import Bootstrap, Data, validated
    from ghdask.workflows.fit_file import FitFile, FitRequest

    source = validated(Data, _data_keys(file, amount, cell, threshold, settings))
    kind = "parametric" if parametric else "nonparametric"
    resampling = None if bootstrap is None else validated(Bootstrap, {"replications": bootstrap, "kind": kind})
    request = FitRequest(
        source=source,
        families=family or (),
        estimator=estimator,
        approach=approach,
        options=dict(map(parse_setting, option or ())),
        levels=levels_of(levels),
        tests=tests,
        seed=seed,
        bootstrap=resampling,
        predict=_range(predict) if predict else None,
    )
    with tempfile.TemporaryDirectory() as scratch:
        carry_out(partial(FitFile, request), out or scratch, resources_of(workers, scheduler, cluster), replace)


def prepare(job: JobFile, out: Annotated[Path, _option("The CSV file to write.", "FILE")]) -> None:
    """Write the losses that a job would fit: filtered, converted, merged into events and net of recoveries."""
    from ghdask.job.job_file import load_job
    from ghdask.records.loss_file import PreparedLoss, prepared_losses
    from ghdask.results.csv_files import header_of, to_csv

    data = load_job(job).data
    if data is None:
        raise InputError(f"{job} has no [data] table, so there are no losses to prepare")
    with about("data"):
        losses, notes = prepared_losses(data)
    content = to_csv(losses, header_of(PreparedLoss))
    if out.exists() and out.read_bytes() != content:
        raise InputError(f"{out} is already here and was left alone; move it, or choose another name")
    out.write_bytes(content)
    tell_notes(note.about("data") for note in notes)
    print(harmless(f"wrote {out}"))

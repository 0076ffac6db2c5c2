"""What ghdask offers and computes, seen only through its exported names, its command and its files."""

import contextlib
import contextvars
import gc
import hashlib
import inspect
import io
import math
import re
import runpy
import signal
import sys
from functools import cache
from importlib.metadata import version
from unittest import mock

import numpy as np
import xarray as xr
from scipy import special
from threadpoolctl import threadpool_info

import ghdask


def command(*arguments):
    """The output of `python -m ghdask`, which must succeed. It runs in this process, as each start takes seconds."""
    printed, told = io.StringIO(), io.StringIO()
    with contextlib.ExitStack() as stack:
        # The command sets these for its whole process.
        for stop in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, stop, signal.getsignal(stop))
        stack.callback(gc.set_threshold, *gc.get_threshold())
        stack.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
        stack.enter_context(mock.patch.dict("os.environ"))
        stack.enter_context(mock.patch.object(sys, "argv", ["ghdask", *map(str, arguments)]))
        stack.enter_context(contextlib.redirect_stdout(printed))
        stack.enter_context(contextlib.redirect_stderr(told))
        code = 0
        try:
            contextvars.copy_context().run(runpy.run_module, "ghdask", run_name="__main__")
        except SystemExit as stopped:
            code = stopped.code
    assert not code, told.getvalue()
    return printed.getvalue()


def run_job(release, keys, out):
    # From the jobs' folder, so that the manifest names the loss file without its path.
    with contextlib.chdir(release.jobs):
        return ghdask.run(ghdask.Job(**keys), out)


def run_case(release, name, out, folder_of, tail_start=None):
    """`folder_of` gives the finished run of another case."""
    case = release.cases[name]
    if case.compares:
        command("compare", *map(folder_of, case.compares), "--out", out)
    elif case.command:
        with contextlib.chdir(release.jobs):
            command(*case.command, "--out", out, *(["--option", f"tail_start={tail_start}"] if tail_start else []))
    else:
        keys = release.job_keys(name)
        if tail_start:
            keys["fit"]["tail_start"] = tail_start
        run_job(release, keys, out)
    return out


def _section(text, heading):
    """The indented lines under a heading of --help."""
    found = re.search(rf"^{heading}:\n((?: .*\n)+)", text, re.MULTILINE)
    return found[1] if found else ""


def flags():
    """By command; "" is `ghdask` itself."""
    names = re.findall(r"^  (\w+)", _section(command("--help"), "Commands"), re.MULTILINE)
    helps = {name: command(*name.split(), "--help") for name in ["", *names]}
    return {name: re.findall(r"^  (--[\w-]+)", _section(text, "Options"), re.MULTILINE) for name, text in helps.items()}


def _forms(about, schema):
    if "$ref" in about:
        return _forms(schema["$defs"][about["$ref"].rpartition("/")[2]], schema)
    return [about, *(form for option in about.get("anyOf", []) for form in _forms(option, schema))]


def _job_tables(about, schema, path):
    for form in _forms(about, schema):
        if "properties" in form:
            yield path, form["properties"]
        inner = dict(form.get("properties", {}))
        if isinstance(form.get("additionalProperties"), dict):
            inner["*"] = form["additionalProperties"]
        for key, its in inner.items():
            yield from _job_tables(its, schema, f"{path}.{key}".lstrip("."))


def job_keys():
    """Each key's default, by its table's place in a job file."""
    schema = ghdask.Job.model_json_schema()
    tables = _job_tables(schema, schema, "")
    return {path: {key: about.get("default") for key, about in keys.items()} for path, keys in tables}


def job_choices():
    """The words that a key takes, where the schema lists them."""
    schema = ghdask.Job.model_json_schema()
    return {
        f"{path}.{key}".lstrip("."): words
        for path, keys in _job_tables(schema, schema, "")
        for key, about in keys.items()
        if (words := [word for form in _forms(about, schema) for word in form.get("enum", [])])
    }


def arguments(function):
    """A name is starred where it cannot be given by position, and twice where it takes any keyword."""
    stars = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        [stars.get(p.kind, "") + p.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def examples(folder):
    """One of each exported class, since some attributes are not on the class."""
    job = ghdask.Job(cells={"a": {"loss": {"family": "exponential", "scale": 1}}}, draws=4096, levels=[0.9])
    return {
        "Fit": ghdask.fit([1, 2, 3, 4, 5, 9], "exponential"),
        "GandH": ghdask.GandH(0, 1, 2, 0.2),
        "Job": job,
        "Law": ghdask.law({"family": "exponential", "scale": 1}),
        "Run": ghdask.run(job, folder),
    }


def stores(folder):
    return {store.stem: xr.open_zarr(store, chunks=None) for store in sorted(folder.glob("*.zarr"))}


def draw_digests(folder):
    """Of every array of draws."""
    return {
        f"{name}/{array}": hashlib.sha256(values.to_numpy().astype("<f8").tobytes()).hexdigest()[:32]
        for name, store in stores(folder).items()
        for array, values in store.data_vars.items()
        if store.sizes.get("draw")
    }


def some_draws(folder):
    """Draws from the start, from either side of a block's end, and from the end, with each series' sum."""
    total = ghdask.open_run(folder).dataset.total.values
    return np.column_stack([total[:, [0, 1, 2, 4094, 4095, -2, -1]], total.sum(axis=1)]).tolist()


@cache
def arithmetic():
    """A mark of this machine's last bits. It rests on nothing in ghdask, so no change there can loosen a test."""
    x = np.arange(1, 4097) / 4097
    square = np.sin(x * 1e4).reshape(64, 64)
    results = [np.exp(x), np.log(x), np.log1p(x), np.expm1(x), x**1.7, special.ndtri(x), special.gammaln(x)]
    results += [[math.exp(one) + math.log(one) for one in x], np.fft.rfft(x), square @ square, square @ x[:64]]
    digest = hashlib.sha256(b"".join(np.asarray(result).tobytes() for result in results)).hexdigest()[:16]
    # Two BLAS kernels can agree on these products, and still invert a matrix to other last bits.
    kernels = {library.get("architecture") for library in threadpool_info() if library["user_api"] == "blas"}
    versions = {name: version(name) for name in ("numpy", "scipy", "numba", "pyvinecopulib")}
    return {"digest": digest, "blas": sorted(map(str, kernels))} | versions

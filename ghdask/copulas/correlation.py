"""Correlation matrices: which cell each row stands for, their checks, and their use. None is ever repaired."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ghdask.errors import InputError, about
from ghdask.names import cells_among
from ghdask.notes import Note, info
from ghdask.numerics import Floats, kernel
from ghdask.sampling.lanes import WIDTH, Lanes, Memory, lanewise
from ghdask.specs import Spec, number

_ROUNDING = 1e-10
# Draws that are correlated at once: with 56 cells, they fill half of the fastest cache.
_TILE = 32


def checked_matrix(correlation: Any, names: Sequence[str]) -> Floats:
    size = len(names)
    if not isinstance(correlation, list | tuple | np.ndarray):
        matrix = np.full((size, size), number("correlation", correlation, least=-1, most=1))
        np.fill_diagonal(matrix, 1.0)
    elif len(correlation) != size or any(np.ndim(row) != 1 or len(row) != size for row in correlation):
        raise InputError(f"correlation must be one number, or {size} rows of {size} in the order {', '.join(names)}")
    elif isinstance(correlation, np.ndarray) and correlation.dtype == float and np.all(np.abs(correlation) <= 1):
        # A bootstrap fits thousands of these, and need not check each number by itself.
        matrix = correlation.copy()
    else:
        limit = 1 + _ROUNDING
        matrix = np.array([[number("a correlation", v, least=-limit, most=limit) for v in row] for row in correlation])
    i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
    if abs(matrix[i, j] - matrix[j, i]) > _ROUNDING:
        raise InputError(
            f"correlation is not symmetric: {names[i]} with {names[j]} is {matrix[i, j]:g}, and the reverse is "
            f"{matrix[j, i]:g}; make them equal"
        )
    if np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
        raise InputError("correlation must have 1 all along its diagonal")
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise InputError(
            f"correlation is not positive semi-definite (its least eigenvalue is {lowest:.3g}), so no cells can "
            "have these correlations together; move the strongest towards 0"
        )
    return matrix


def lower_factor(matrix: Floats) -> Floats:
    """Cholesky's factor, allowing a singular matrix, and without BLAS, whose last bits vary by CPU."""
    rest = matrix.copy()
    factor = np.zeros(matrix.shape)
    for j in range(len(matrix)):
        if rest[j, j] > _ROUNDING:
            factor[j:, j] = rest[j:, j] / math.sqrt(rest[j, j])
            rest[j:, j:] -= np.outer(factor[j:, j], factor[j:, j])
    # Unit rows keep every margin exactly standard, whatever a near-zero pivot did.
    return factor / np.sqrt((factor**2).sum(axis=1, keepdims=True))


@lanewise
def _copy_tile_row(source: Memory, target: Memory) -> None:
    for k in range(0, _TILE, WIDTH):
        target[k] = source[k]


def _four_cells(weights: Memory, tile: Memory) -> list[Lanes]:
    a, b, c, d = (weights.repeated(j) for j in range(4))
    return [
        (a * tile[k] + b * tile[k + _TILE]) + (c * tile[k + 2 * _TILE] + d * tile[k + 3 * _TILE])
        for k in range(0, _TILE, WIDTH)
    ]


@lanewise
def _start_sums(weights: Memory, tile: Memory, sums: Memory) -> None:
    for k, terms in enumerate(_four_cells(weights, tile)):
        sums[k * WIDTH] = terms


@lanewise
def _add_to_sums(weights: Memory, tile: Memory, sums: Memory) -> None:
    for k, terms in enumerate(_four_cells(weights, tile)):
        sums[k * WIDTH] += terms


@kernel
def _correlate_tiles(weights: Floats, z: Floats) -> None:
    """The draws that fill whole tiles. Cells are added four at once, so a tile has three spare rows."""
    cells, draws = z.shape
    tile = np.zeros((cells + 3) * _TILE)
    for start in range(0, draws - draws % _TILE, _TILE):
        for i in range(cells):
            _copy_tile_row(((z, i * draws + start), (tile, i * _TILE)))
        for i in range(cells):
            row, place = i * weights.shape[1], i * draws + start
            _start_sums(((weights, row), (tile, 0), (z, place)))
            for j in range(4, i + 1, 4):
                _add_to_sums(((weights, row + j), (tile, j * _TILE), (z, place)))


def correlate(factor: Floats, z: Floats) -> None:
    """z[cell, draw] becomes factor @ z, for a lower triangular factor. Unlike BLAS, it rounds alike on every CPU."""
    cells, draws = z.shape
    weights = np.hstack([factor, np.zeros((cells, 3))])
    _correlate_tiles(weights, z)
    if left := draws % _TILE:
        padded = np.zeros((cells, _TILE))
        padded[:, :left] = z[:, -left:]
        _correlate_tiles(weights, padded)
        z[:, -left:] = padded[:, :left]


def has_matrix(keys: Mapping[str, Any]) -> bool:
    return isinstance(keys.get("correlation"), list | tuple | np.ndarray)


def _listed_cells(cells: object, names: Sequence[str]) -> list[str]:
    """The value of `cells`, spelt as in `names`."""
    if not isinstance(cells, list | tuple):
        raise InputError(f"give a list that names each of {', '.join(names)} once")
    listed = cells_among(cells, names)
    if missing := [name for name in names if name not in listed]:
        raise InputError(f"it leaves out {', '.join(missing)}; name every cell once, or list it under `apart`")
    return listed


def _rearranged(matrix: Floats, rows: Sequence[str], names: Sequence[str]) -> Floats:
    """A matrix whose rows stand for the cells `rows`, in the order of `names`."""
    places = [rows.index(name) for name in names]
    return matrix[np.ix_(places, places)]


def in_model_order(keys: Mapping[str, Any], names: Sequence[str]) -> Spec:
    """A copula's keys without `cells`, and with any matrix in the order of `names`.

    So the order in which a job writes a matrix changes neither the stored model nor any draw.
    """
    keys = dict(keys)
    if "cells" not in keys:
        return keys
    with about("cells"):
        rows = _listed_cells(keys.pop("cells"), names)
    if has_matrix(keys):
        keys["correlation"] = _rearranged(checked_matrix(keys["correlation"], rows), rows, names).tolist()
    return keys


def without_cells(keys: Spec, names: Sequence[str], left_out: Sequence[str]) -> Spec:
    """A copula's keys, less these cells' rows of any matrix, which is in the order of `names`."""
    if not has_matrix(keys):
        return keys
    kept = [name for name in names if name not in left_out]
    return keys | {"correlation": _rearranged(checked_matrix(keys["correlation"], names), names, kept).tolist()}


def order_notes(spec: Mapping[str, Any], names: Sequence[str]) -> list[Note]:
    if "cells" in spec or not has_matrix(spec):
        return []
    text = f"the matrix's rows are taken in the order {', '.join(names)}; `cells` states the order"
    return [info("matrix-order", text)]


def refuse_doubtful_order(spec: Mapping[str, Any], names: Sequence[str], listed: Sequence[str], where: str) -> None:
    """Refuse a matrix without `cells` that would mean something else in the order in which the job lists cells."""
    if "cells" in spec or not has_matrix(spec):
        return
    # Where the job lists only some cells, the others keep their places.
    next_listed = iter(listed)
    job_order = [next(next_listed) if name in listed else name for name in names]
    matrix = checked_matrix(spec["correlation"], names)
    if not np.allclose(matrix, _rearranged(matrix, job_order, names), rtol=0, atol=1e-10):
        quoted = ", ".join(f'"{name}"' for name in job_order)
        raise InputError(
            f"the job lists {', '.join(listed)} in {where}, but the model's order is {', '.join(names)}, and the "
            f"matrix differs between the two; give the order of its rows, such as cells = [{quoted}]"
        )

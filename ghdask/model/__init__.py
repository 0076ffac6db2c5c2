"""A resolved model, and the pure function from (seed, draw numbers) to its losses."""

from ghdask.model.portfolio import TOTAL, Cell, Model

__all__ = ["TOTAL", "Cell", "Model"]

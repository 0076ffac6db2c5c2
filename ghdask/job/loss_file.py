"""From a [data] table to a loss record, accounting for every row."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ghdask.errors import InputError, unknown
from ghdask.fitting.record import Record
from ghdask.job.schema import Data, LossFile

PERIODS_A_YEAR = {"month": 12, "quarter": 4, "year": 1}


@dataclass(frozen=True)
class Loaded:
    record: Record
    sha256: str
    rows: int
    left_out: dict[str, int]
    notes: list[str]

    def summary(self) -> dict[str, object]:
        return {"sha256": self.sha256, "rows": self.rows, "left_out": self.left_out}


def load_losses(source: LossFile, *, need_span: bool = True) -> Loaded:
    data = source if isinstance(source, Data) else Data(**dict(source))
    try:
        content, frame = Path(data.file).read_bytes(), pd.read_csv(data.file, keep_default_na=False)
    except OSError as error:
        raise InputError(f"cannot read {data.file}: {error.strerror}; check the path") from None
    columns = [data.amount] if isinstance(data.amount, str) else data.amount
    for column in [*columns, data.date, data.cell]:
        if column is not None and column not in frame:
            raise unknown("column", column, frame.columns)
    if data.date is None and data.years is None and need_span:
        raise InputError("give date, or years for the length of the record")
    months = 12 // PERIODS_A_YEAR[data.period]
    index, size = np.zeros(len(frame), np.int64), 1
    if data.date:
        dates = pd.to_datetime(frame[data.date])
        index = ((dates.dt.year * 12 + dates.dt.month - 1) // months).to_numpy()
        first, last = (
            default if day is None else (day.year * 12 + day.month - 1) // months
            for day, default in ((data.start, index.min()), (data.end, index.max()))
        )
        index, size = index - first, last - first + 1
    inside = (index >= 0) & (index < size)
    amounts, periods, left_out = {}, {}, {"outside the span": int((~inside).sum()), "below the threshold": 0}
    for column in columns:
        x = frame[column].to_numpy(float)
        kept = inside & (x > 0) & (x >= (data.threshold if isinstance(data.threshold, float) else 0))
        left_out["below the threshold"] += int((inside & ~kept).sum())
        names = frame[data.cell] if data.cell else pd.Series(["all" if len(columns) == 1 else column] * len(x))
        names = names.replace({old: new for new, olds in data.pool.items() for old in olds})
        for name in sorted(set(names)):
            amounts[name], periods[name] = x[kept & (names == name)], index[kept & (names == name)]
    exposure = np.ones(size) if data.date else np.array([(data.years or 1) * 12 / months])
    record = Record(amounts, periods if data.date else None, exposure, data.threshold, data.period)
    return Loaded(record, hashlib.sha256(content).hexdigest(), len(frame), left_out, [])

"""Delimited text, in whatever encoding, with whatever delimiter and title rows it was saved."""

import codecs
import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ghdask.errors import InputError
from ghdask.notes import Note, warning
from ghdask.records.columns import HEADER_SEARCH, Columns, collect, has_columns, likely_header

_DELIMITERS = (",", ";", "\t", "|")
# For a file of one column, where a comma can only be part of a number.
_NO_DELIMITER = "\x1f"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Old DOS programs end a file with this character.
_END_OF_FILE = "\x1a"
_LARGEST_FIELD = 2**31 - 1


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16 every other byte of Latin text is zero.
    start = content[:200]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _decode_by_guess(content: bytes) -> tuple[str, list[Note]]:
    try:
        return content.decode("utf-8"), []
    except UnicodeDecodeError:
        # A file that is UTF-8 but for a stray byte would have its names garbled by the guess below.
        if not content.decode("utf-8", "ignore").isascii():
            raise
    text = "the file is not UTF-8 and was read as Windows-1252; if names look wrong, set `encoding`"
    return content.decode("cp1252"), [warning("encoding-guessed", text)]


def _decode(content: bytes, encoding: str | None) -> tuple[str, list[Note]]:
    encoding = encoding or _evident_encoding(content)
    try:
        if encoding:
            return content.decode(encoding), []
        return _decode_by_guess(content)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"the file cannot be read as text ({error}); save it as UTF-8, or set `encoding`") from None


def _first_record(lines: Sequence[str], delimiter: str) -> list[str]:
    try:
        return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


@dataclass(frozen=True)
class _Header:
    """A line that may be the header, counted from 0, and its number of fields under one delimiter."""

    line: int
    delimiter: str
    width: int


def _find_header(lines: list[str], wanted: Sequence[str]) -> tuple[int, str]:
    """The header's line and the delimiter. Each line is tried afresh, as a title may hold a stray quote."""
    matches = []
    guesses = []
    for delimiter in _DELIMITERS:
        records = [_first_record(lines[line:], delimiter) for line in range(len(lines))]
        headers = [_Header(line, delimiter, len(record)) for line, record in enumerate(records)]
        guesses.append(headers[likely_header(records)])
        if wanted:
            matches += [header for header in headers if has_columns(records[header.line], wanted)]
    candidates = guesses
    if matches:
        # A title may be the one wanted word, but anything wider that holds the columns is the header.
        wide = [header for header in matches if header.width > 1]
        first_line = min(header.line for header in wide or matches)
        candidates = [header for header in matches if header.line == first_line]
    widest = max(candidates, key=lambda header: (header.width, -header.line))
    return widest.line, widest.delimiter if widest.width > 1 else _NO_DELIMITER


def _rows(reader: Any, skipped: int, header_width: int) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line that it starts on.

    Rows may be short, or all end in the same empty fields. Any other width means that a stray separator
    has moved a row's entries into the wrong columns.
    """
    line = skipped + reader.line_num + 1
    usual_width = 0
    try:
        for row in reader:
            width = len(row)
            if width != usual_width and width >= header_width and any(row):
                if usual_width:
                    raise csv.Error(f"it has {width} fields and the rows above have {usual_width}")
                usual_width = width
            if width > header_width and any(map(str.strip, row[header_width:])):
                raise csv.Error(f"it has {width} fields and the header has {header_width}")
            yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"line {line} cannot be split into columns: {error}; check its quotes and separators"
        ) from None


def _title_notes(titles: list[str], delimiter: str, header_width: int) -> list[Note]:
    """A line above the header that has digits, and a field for every column, may have been a loss."""
    for number, line in enumerate(titles, start=1):
        if len(_first_record([line], delimiter)) >= header_width and any(map(str.isdigit, line)):
            text = f"the header is on line {len(titles) + 1}, so line {number} above it was taken for a title"
            return [warning("title-guessed", text)]
    return []


def read_text(content: bytes, wanted: Sequence[str], encoding: str | None) -> Columns:
    text, notes = _decode(content, encoding)
    # The default limit is for readers that stream, and all of this text is in memory already.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), _LARGEST_FIELD)))
    stream = io.StringIO(text.rstrip(_END_OF_FILE), newline="")
    lines = list(islice(stream, HEADER_SEARCH))
    if not any(map(str.strip, lines)):
        raise InputError("the file is empty; check the path")
    skipped, delimiter = _find_header(lines, wanted)
    stream.seek(0)
    reader = csv.reader(islice(stream, skipped, None), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header = next(reader)
    except csv.Error as error:
        raise InputError(f"line {skipped + 1} cannot be read as a header ({error}); is this a CSV file?") from None
    table = collect(header, _rows(reader, skipped, len(header)), wanted, "line")
    table.delimiter = delimiter
    table.notes = notes + _title_notes(lines[:skipped], delimiter, len(header))
    return table

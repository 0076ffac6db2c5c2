"""A loss table from a sheet of an Excel or OpenDocument workbook.

calamine reads the cells. It gives an error value, and a formula that was never calculated, as an empty cell, and does
not say which day the dates count from. Those are read from the workbook's own parts.
"""

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from ghdask.errors import InputError, unknown
from ghdask.names import name_key
from ghdask.notes import info, warning
from ghdask.records.columns import (
    DAY_ZERO_1900,
    HEADER_SEARCH,
    NO_STORED_VALUE,
    Columns,
    collect,
    has_columns,
    likely_header,
)
from ghdask.records.headings import CURRENCY

_DAY_ZERO_1904 = datetime.date(1904, 1, 1)
# An error value, and a formula that no value follows. Most sheets have neither, and need no second reading.
_XLSX_ERROR = re.compile(rb"""t=["']e["']""")
_XLSX_UNCALCULATED = re.compile(rb"f(?:>|\s[^<>]*/>)\s*<(?:/(?:\w+:)?c>|(?:\w+:)?v\s*(?:/>|></))")
# A cell that is not empty, with its column and its style.
_XLSX_STYLED = re.compile(rb"""c r="([A-Z]+)\d+" s="(\d+)"[^<>/]*>""")
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_ODS_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
# Each broken cell's row and column, counted from 0, and its text.
Broken = dict[tuple[int, int], str]


@dataclass(frozen=True)
class SheetParts:
    broken: Broken
    day_zero: datetime.date
    # By column, the currency signs that its cells' number formats show. Only an .xlsx file is searched for them.
    signs: dict[int, set[str]] = field(default_factory=dict)


def _column_number(reference: str) -> int:
    """A1 is in column 0, and AA1 in column 26."""
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _xlsx_fault(cell: ElementTree.Element) -> str | None:
    value = cell.findtext("{*}v")
    if cell.get("t") == "e":
        return value or "#N/A"
    # A formula that gives "" is stored as an empty value of type "str", and is truly blank.
    is_stored = value or (value == "" and cell.get("t") == "str") or cell.get("t") == "inlineStr"
    if not is_stored and cell.find("{*}f") is not None:
        return NO_STORED_VALUE
    return None


def _xlsx_broken(xml: bytes) -> Broken:
    broken: Broken = {}
    if not (_XLSX_ERROR.search(xml) or _XLSX_UNCALCULATED.search(xml)):
        return broken
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        # A row or a cell without a reference follows the one before it.
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element:
            column = _column_number(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            if fault := _xlsx_fault(cell):
                broken[row, column] = fault
        element.clear()
    return broken


def _xlsx_signs(styles: bytes, xml: bytes) -> dict[int, set[str]]:
    """A format shows a sign as in "€"#,##0 or [$€-407], where [$-407] is only a language."""
    root = ElementTree.fromstring(styles)
    sign_of_format = {}
    for one in root.iterfind("{*}numFmts/{*}numFmt"):
        if sign := CURRENCY.search(one.get("formatCode", "").replace("[$", "[")):
            sign_of_format[one.get("numFmtId")] = sign[0]
    if len(set(sign_of_format.values())) < 2:
        return {}
    sign_of_style = [sign_of_format.get(style.get("numFmtId")) for style in root.iterfind("{*}cellXfs/{*}xf")]
    signs: dict[int, set[str]] = {}
    for letters, style in set(_XLSX_STYLED.findall(xml)):
        if found := sign_of_style[int(style)]:
            signs.setdefault(_column_number(letters.decode()), set()).add(found)
    return signs


def _xlsx_parts(archive: zipfile.ZipFile, sheet: str) -> SheetParts:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    entries = {entry.get("name"): entry.attrib for entry in book.iterfind("{*}sheets/{*}sheet")}
    link_ids = [value for key, value in entries[sheet].items() if key.endswith("}id")]
    path = "xl/" + targets[link_ids[0]].removeprefix("/").removeprefix("xl/")
    is_1904 = any(settings.get("date1904") in ("1", "true") for settings in book.iterfind("{*}workbookPr"))
    xml = archive.read(path)
    signs = _xlsx_signs(archive.read("xl/styles.xml"), xml) if "xl/styles.xml" in archive.namelist() else {}
    return SheetParts(_xlsx_broken(xml), _DAY_ZERO_1904 if is_1904 else DAY_ZERO_1900, signs)


def _ods_fault(cell: ElementTree.Element) -> str | None:
    text = "".join(cell.itertext()).strip()
    is_formula = _ODS_TABLE + "formula" in cell.attrib
    if cell.get(_ODS_CALC + "value-type") == "error" or (is_formula and text.startswith(("#", "Err:"))):
        return text or "#N/A"
    # A formula that gives "" has no type either, but it has an empty paragraph.
    if is_formula and _ODS_OFFICE + "value-type" not in cell.attrib and len(cell) == 0:
        return NO_STORED_VALUE
    return None


def _ods_broken(table: ElementTree.Element) -> Broken:
    """Equal rows, and equal cells, are stored once with a count."""
    broken = {}
    first_row = 0
    for row in table.iter(_ODS_TABLE + "table-row"):
        rows = range(first_row, first_row + int(row.get(_ODS_TABLE + "number-rows-repeated", 1)))
        first_column = 0
        for cell in row:
            columns = range(first_column, first_column + int(cell.get(_ODS_TABLE + "number-columns-repeated", 1)))
            if fault := _ods_fault(cell):
                broken.update({(i, j): fault for i in rows for j in columns})
            first_column = columns.stop
        first_row = rows.stop
    return broken


def _ods_parts(xml: bytes, sheet: str) -> SheetParts:
    null_date = re.search(rb"""null-date[^>]*date-value=["'](\d{4}-\d\d-\d\d)""", xml)
    day_zero = datetime.date.fromisoformat(null_date[1].decode()) if null_date else DAY_ZERO_1900
    if b":formula=" not in xml and b'"error"' not in xml:
        return SheetParts({}, day_zero)
    document = ElementTree.fromstring(xml)
    tables = {table.get(_ODS_TABLE + "name"): table for table in document.iter(_ODS_TABLE + "table")}
    return SheetParts(_ods_broken(tables[sheet]), day_zero)


def _xls_parts(content: bytes, sheet: str) -> SheetParts | None:
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=content, on_demand=True, logfile=io.StringIO())
        cells = book.sheet_by_name(sheet)
    except Exception:  # xlrd has no one error for a file that it cannot follow.
        return None
    broken = {}
    for row in range(cells.nrows):
        for column, kind in enumerate(cells.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                broken[row, column] = xlrd.error_text_from_code.get(cells.cell_value(row, column), "#N/A")
    return SheetParts(broken, _DAY_ZERO_1904 if book.datemode else DAY_ZERO_1900)


def sheet_parts(content: bytes, sheet: str) -> SheetParts | None:
    """None where they cannot be found out, as in an .xlsb file."""
    if not content.startswith(ZIP_MARK):
        return _xls_parts(content, sheet)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "content.xml" in archive.namelist():
                return _ods_parts(archive.read("content.xml"), sheet)
            return _xlsx_parts(archive, sheet)
    except (LookupError, ValueError, ElementTree.ParseError, zipfile.BadZipFile):
        return None


ZIP_MARK = b"PK\x03\x04"
# The first bytes of a zip file (.xlsx, .ods) and of an older .xls file.
WORKBOOK_MARKS = (ZIP_MARK, b"\xd0\xcf\x11\xe0")


# With no columns to go by, a sheet holds the losses if it has this many times the rows of any other.
_FAR_LONGER = 5


@dataclass(frozen=True)
class _Sheet:
    name: str
    is_hidden: bool
    first_rows: list[list[Any]]
    height: int
    # calamine's own sheet. A stray far cell makes its rows too many to take out unless they are needed.
    cells: Any

    def __str__(self) -> str:
        return f"{self.name} (hidden)" if self.is_hidden else self.name

    def header_row(self, wanted: Sequence[str]) -> int | None:
        for i, row in enumerate(self.first_rows):
            if has_columns(row, wanted):
                return i
        return None


def _read_sheets(content: bytes, name: str | None) -> tuple[list[_Sheet], list[str]]:
    """The named sheet, or every sheet; and what is wrong with each that cannot be read."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    except CalamineError as error:
        raise InputError(f"the file is not a workbook that can be read ({error}); save it as .xlsx or CSV") from None
    entries = [entry for entry in book.sheets_metadata if name is None or name_key(entry.name) == name_key(name)]
    if not entries:
        raise unknown("sheet", name, book.sheet_names)
    sheets, faults = [], []
    for entry in entries:
        try:
            cells = book.get_sheet_by_name(entry.name)
        except CalamineError as error:
            faults.append(f"sheet {entry.name!r} cannot be read ({error})")
            continue
        starts_in_reach = cells.start is not None and cells.start[0] < HEADER_SEARCH
        first_rows = cells.to_python(skip_empty_area=False, nrows=HEADER_SEARCH) if starts_in_reach else []
        sheets.append(_Sheet(entry.name, entry.visible != SheetVisibleEnum.Visible, first_rows, cells.height, cells))
    return sheets, faults


def _sheet_of_losses(sheets: list[_Sheet], faults: list[str], wanted: Sequence[str]) -> _Sheet:
    candidates = [sheet for sheet in sheets if sheet.header_row(wanted) is not None]
    if not candidates and faults:
        raise InputError(f"{faults[0]}; delete any stray cell far from its table, or save the sheet as CSV")
    if not candidates:
        # If only one sheet is filled, reading it gives the better message: which column is missing.
        candidates = [sheet for sheet in sheets if sheet.first_rows]
    if not candidates:
        raise InputError(f"no sheet has a header in its first {HEADER_SEARCH} rows; check the file")
    if not wanted:
        tallest = max(sheet.height for sheet in candidates)
        candidates = [sheet for sheet in candidates if _FAR_LONGER * sheet.height > tallest]
    if len(candidates) > 1:
        names = ", ".join(map(str, candidates))
        raise InputError(f"the losses could be on any of the sheets {names}; name one with `sheet`")
    return candidates[0]


def _restore(rows: list[list[Any]], broken: Broken, header: int, wanted: Sequence[str]) -> None:
    """Write broken cells back as text, so that their rows do not pass for empty ones.

    Other columns are left alone: a lookup that is filled down beyond the last loss makes no row.
    """
    wanted_keys = {name_key(name) for name in wanted}
    columns = {j for j, name in enumerate(rows[header]) if not wanted or name_key(name) in wanted_keys}
    for (row, column), text in broken.items():
        if row > header and column in columns:
            while len(rows) <= row:
                rows.append([""] * len(rows[header]))
            rows[row][column] = text


def read_workbook(content: bytes, wanted: Sequence[str], name: str | None) -> Columns:
    sheets, faults = _read_sheets(content, name)
    sheet = _sheet_of_losses(sheets, faults, wanted)
    rows = sheet.cells.to_python(skip_empty_area=False)
    header = sheet.header_row(wanted)
    if header is None or not wanted:
        header = likely_header(sheet.first_rows)
    parts = sheet_parts(content, sheet.name)
    if parts:
        _restore(rows, parts.broken, header, wanted)
    # A spreadsheet numbers its rows from 1.
    table = collect(rows[header], enumerate(rows[header + 1 :], start=header + 2), wanted, "row")
    table.day_zero = parts.day_zero if parts else None

    empty_rows = len(rows) - header - 1 - len(table.numbers)
    if empty_rows and not parts:
        text = f"{empty_rows:,} rows were read as empty, but may hold errors such as #REF!; save the file as .xlsx"
        table.notes.append(warning("workbook-unchecked", text))
    for column, signs in parts.signs.items() if parts else ():
        heading = rows[header][column]
        if len(signs) > 1 and name_key(heading) in map(name_key, table.values):
            text = (
                f"the cells of {heading!r} are formatted as {' and '.join(sorted(signs))}, but a format converts "
                "nothing; unless they are in one currency, give `currency` and `rates`"
            )
            table.notes.append(warning("currency-formats", text))
    for fault in faults:
        table.notes.append(info("sheet-not-read", f"{fault}; the losses were read from {sheet.name!r}"))
    if sheet.is_hidden and name is None:
        text = f"the losses were read from the hidden sheet {sheet.name!r}; if that is right, name it with `sheet`"
        table.notes.append(warning("hidden-sheet", text))
    return table

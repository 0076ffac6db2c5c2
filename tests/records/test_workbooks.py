"""Broken cells, hidden sheets and the 1904 calendar, in each kind of workbook."""

import datetime
import zipfile

import openpyxl
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from ghdask import InputError
from tests.records.loading import load, notes, used

HEADER = ["Date", "Cell", "Loss"]
GOOD = [["2020-01-15", "a", 10.5], ["2020-02-15", "a", 7.25]]
# Each with its code in an .xls file.
ERRORS = {"#NULL!": 0, "#DIV/0!": 7, "#VALUE!": 15, "#REF!": 23, "#NAME?": 29, "#NUM!": 36, "#N/A": 42}


def xlsx(path, rows, state="visible", is_1904=False):
    book = openpyxl.Workbook()
    book.active.append(["Synthetic losses"])
    sheet = book.create_sheet("Losses")
    sheet.sheet_state = state
    if is_1904:
        book.epoch = CALENDAR_MAC_1904
    for row in rows:
        sheet.append(row)
    book.save(path)


def xls(path, rows, state="visible", is_1904=False):
    book = xlwt.Workbook()
    book.dates_1904 = is_1904
    book.add_sheet("Cover").write(0, 0, "Synthetic losses")
    sheet = book.add_sheet("Losses")
    sheet.visibility = ["visible", "hidden", "veryHidden"].index(state)
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if value in ERRORS:
                sheet.row(i).set_cell_error(j, ERRORS[value])
            else:
                sheet.write(i, j, value)
    book.save(path)


def ods_cell(value):
    if value in ERRORS:
        kind = 'table:formula="of:=A1" office:value-type="string" office:string-value="" calcext:value-type="error"'
    elif str(value).startswith("="):
        return f'<table:table-cell table:formula="of:{value}"/>'
    elif isinstance(value, str):
        kind = 'office:value-type="string"'
    else:
        kind = f'office:value-type="float" office:value="{value}"'
    return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"


def ods(path, rows, state="visible", is_1904=False):
    names = ("office", "table", "text", "style")
    spaces = " ".join(f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in names)
    body = "".join(f"<table:table-row>{''.join(map(ods_cell, row))}</table:table-row>" for row in rows)
    content = f"""<office:document-content {spaces}
        xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0">
        <office:automatic-styles><style:style style:name="s" style:family="table">
        <style:table-properties table:display="{str(state == "visible").lower()}"/>
        </style:style></office:automatic-styles><office:body><office:spreadsheet><table:calculation-settings>
        <table:null-date table:date-value="{"1904-01-01" if is_1904 else "1899-12-30"}"/></table:calculation-settings>
        <table:table table:name="Losses" table:style-name="s">{body}</table:table>
        </office:spreadsheet></office:body></office:document-content>"""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", content)


def rewrite_sheet(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts["xl/worksheets/sheet2.xml"]
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(old, new))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "losses.xlsx"


@pytest.mark.parametrize("save", [xlsx, xls, ods])
@pytest.mark.parametrize("error", ERRORS)
def test_rows_of_errors_stop_the_run_or_are_counted(path, save, error):
    save(path, [HEADER, GOOD[0], [error] * 3, ["2020-01-20", error, 3.0], GOOD[1], [error] * 3])
    with pytest.raises(InputError, match=r"row 3 .*row 4 .*row 6 ") as refusal:
        load(path, cell="Cell")
    assert repr(error) in str(refusal.value)
    loaded = load(path, cell="Cell", skip_bad_rows=True)
    assert (loaded.summary.rows, loaded.summary.skipped, used(loaded)) == (5, [3, 4, 6], [7.25, 10.5])


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#GETTING_DATA", "#FIELD!"])
def test_newer_error_values_stop_the_run(path, error):
    xlsx(path, [HEADER, GOOD[0], ["#REF!"] * 3, GOOD[1]])
    rewrite_sheet(path, b"#REF!", error.encode())
    with pytest.raises(InputError, match=error):
        load(path)


@pytest.mark.parametrize("save", [xlsx, ods])
def test_formulas_without_values_stop_the_run(path, save):
    save(path, [HEADER, GOOD[0], ["=A1"] * 3, GOOD[1], ["=A1"] * 3])
    with pytest.raises(InputError, match=r"row 3 .*no stored value.*row 5 .*save it"):
        load(path)


def test_blank_formulas_and_errors_in_other_columns_make_no_rows(path):
    xlsx(path, [[*HEADER, "Lookup"], *GOOD, [], ["=A1", None, None, "#N/A"]])
    rewrite_sheet(path, b'<c r="A5">', b'<c r="A5" t="str">')
    loaded = load(path)
    assert (loaded.summary.rows, loaded.notes) == (2, [])


@pytest.mark.parametrize("save", [xlsx, xls, ods])
@pytest.mark.parametrize("state", ["visible", "hidden", "veryHidden"])
def test_a_hidden_sheet_gets_a_warning_unless_it_is_named(path, save, state):
    save(path, [HEADER, *GOOD], state)
    assert ("hidden-sheet" in notes(load(path))) == (state != "visible")
    assert not load(path, sheet="Losses").notes


@pytest.mark.parametrize("save", [xlsx, xls, ods])
@pytest.mark.parametrize("is_1904, serial", [(False, 43845), (True, 42383)])
def test_day_numbers_count_from_the_workbooks_own_day(path, save, is_1904, serial):
    save(path, [HEADER, [serial, "a", 10.5]], is_1904=is_1904)
    assert used(load(path, start="2020-01-15", end="2020-01-15")) == [10.5]


def test_formatted_dates_of_a_1904_workbook_are_not_moved_twice(path):
    xlsx(path, [HEADER, [datetime.date(2020, 1, 15), "a", 10.5]], is_1904=True)
    assert load(path).summary.span == "2020-01-01 to 2020-01-31"


@pytest.mark.parametrize("strays", [["A1", "XFD1048576"], ["XFD1048576"]])
def test_a_stray_far_cell_spoils_only_its_own_sheet(tmp_path, strays):
    book = openpyxl.Workbook()
    for row in [HEADER, *GOOD]:
        book.active.append(row)
    scratch = book.create_sheet("Scratch")
    for place in strays:
        scratch[place] = "x"
    book.save(tmp_path / "l.xlsx")
    assert used(load(tmp_path / "l.xlsx")) == [7.25, 10.5]
    with pytest.raises(InputError, match=r"'Scratch' cannot be read.*stray cell|no sheet has a header"):
        load(tmp_path / "l.xlsx", sheet="Scratch")


@pytest.mark.parametrize("second, is_mixed", [('"¥"#,##0', True), ("[$$-409]#,##0", True), ("[$-407]0.00", False)])
def test_currencies_that_only_number_formats_show(tmp_path, second, is_mixed):
    book = openpyxl.Workbook()
    for row in [HEADER, *GOOD]:
        book.active.append(row)
    for place, shown in {"C2": "#,##0 [$€-407]", "C3": second, "C4": '"£"0'}.items():
        book.active[place].number_format = shown
    book.save(tmp_path / "l.xlsx")
    assert ("currency-formats" in notes(load(tmp_path / "l.xlsx"))) == is_mixed

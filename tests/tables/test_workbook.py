import datetime
import zipfile

import numpy as np
import openpyxl
import pytest

from pmqkd_jax.inputs.points import read_points
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables.workbook import MOST_UNPACKED_BYTES


def book(**sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return workbook


def read(workbook, folder, edits=()):
    """Read `workbook`, after replacing pieces of its XML with what another program would have written."""
    workbook.save(folder / "plain.xlsx")
    with (
        zipfile.ZipFile(folder / "plain.xlsx") as plain,
        zipfile.ZipFile(folder / "links.xlsx", "w") as edited,
    ):
        for name in plain.namelist():
            content = plain.read(name).decode().replace("<v></v>", "<v />").replace("<v/>", "<v />")
            for old, new in edits:
                content = content.replace(old, new)
            edited.writestr(name, content)
    return read_points(folder / "links.xlsx")


def test_cells_are_read_as_they_are_shown(tmp_path):
    header = ["Name", "Distance (km)", "Misalignment (%)", "Detector efficiency", "Rounds"]
    rows = [["Our links"], [], header, [7, 1.234, 0.035, 0.2, 1e12], [], ["b", "0,5", 6, 70, "Inf"]]
    workbook = book(links=rows)
    for cell, style in (("C4", "0.0%"), ("D4", "0%"), ("D6", '0"%"')):
        workbook["links"][cell].number_format = style
    table = read(workbook, tmp_path, [('ref="A1:E6"', 'ref="A1:A1"')])
    assert {name: values.tolist() for name, values in table.columns.items()} == {
        "name": ["7", "b"],
        "distance_km": [1.234, 0.5],
        "misalignment": [0.035, 0.06],
        "detector_efficiency": [0.2, 0.7],
        "rounds": [1e12, np.inf],
    }
    assert table.rows.tolist() == [4, 6]


def test_a_merged_cell_holds_for_each_of_its_rows(tmp_path):
    workbook = book(links=[["distance_km", "misalignment"], [1, 0.06], [2], [3]])
    workbook["links"].merge_cells("B2:B3")
    np.testing.assert_array_equal(read(workbook, tmp_path).columns["misalignment"], [0.06, 0.06, np.nan])


def test_a_formula_needs_its_stored_value(tmp_path):
    workbook = book(links=[["distance_km", "extra_loss_db"], [1, "=A2*2"]])
    assert read(workbook, tmp_path, [("<v />", "<v>2</v>")]).columns["extra_loss_db"].tolist() == [2]
    computed_zero = [("<v />", "<v>0</v>"), ('fullCalcOnLoad="1"', "")]
    assert read(workbook, tmp_path, computed_zero).columns["extra_loss_db"].tolist() == [0]
    assert np.isnan(read(workbook, tmp_path, [('r="B2"', 'r="B2" t="str"')]).columns["extra_loss_db"][0])
    for edits in ([], computed_zero[:1]):
        with pytest.raises(InputError, match=r"row 2, column extra_loss_db: .* formula with no stored value"):
            read(workbook, tmp_path, edits)


@pytest.mark.parametrize(("value", "message"), [(datetime.date(2030, 5, 1), "a date"), (True, "cannot read")])
def test_dates_and_truth_values_are_no_numbers(tmp_path, value, message):
    with pytest.raises(InputError, match=message):
        read(book(links=[["distance_km"], [value]]), tmp_path)


def test_the_one_sheet_with_a_table_is_found(tmp_path):
    workbook = book(notes=[["distance_km", "as surveyed"]], old=[["rounds"], [5]], new=[["rounds"], [6]])
    with pytest.raises(InputError, match="sheets 'old', 'new'"):
        read(workbook, tmp_path)
    workbook["old"].sheet_state = "hidden"
    table = read(workbook, tmp_path)
    assert table.columns["rounds"].tolist() == [6]
    assert table.where(0).endswith("links.xlsx, sheet 'new', row 2")


def test_a_workbook_that_unpacks_above_the_limit_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "links.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(MOST_UNPACKED_BYTES + 1))
    with pytest.raises(InputError, match="limit for a workbook is 50 MB"):
        read_points(tmp_path / "links.xlsx")


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"\xd0\xcf\x11\xe0"])
def test_other_office_files_are_refused(tmp_path, start):
    (tmp_path / "links.xls").write_bytes(start + bytes(100))
    with pytest.raises(InputError, match=r"Save it as \.xlsx or CSV"):
        read_points(tmp_path / "links.xls")

import zipfile

import docx
import openpyxl
import pytest

import quantinfer
from quantinfer.reports.grid import printable
from tests.reports.results import FORMULA, HTML, LATEX, MARKUP, hostile, result

NAMES = {HTML, LATEX, FORMULA, printable(MARKUP), "http://example.invalid", "007"}


def awkward_table():
    results = [hostile("fit"), hostile("fit", FORMULA), hostile("crk")]
    titles = [MARKUP, "http://example.invalid", "007"]
    return quantinfer.table(results, titles=titles, caption="{=1+1}\uffff", stars=True)


def test_names_stay_text_in_word(tmp_path):
    awkward_table().save(path := tmp_path / "table.docx")
    document = docx.Document(path)
    assert {cell.text for row in document.tables[0].rows for cell in row.cells} >= NAMES
    source = zipfile.ZipFile(path).read("word/document.xml").decode()
    assert not [tag for tag in ("<img", "<w:fld", "<w:instr", "<w:hyperlink") if tag in source]
    notes = [paragraph.text for paragraph in document.paragraphs]
    assert any("effective number of clusters" in note for note in notes)


def test_names_stay_text_in_excel(tmp_path):
    awkward_table().save(tmp_path / "table.xlsx")
    hostile("crk").save(tmp_path / "ids.xlsx", table="clusters")
    sheets = [openpyxl.load_workbook(path).active for path in tmp_path.iterdir()]
    cells = [cell for sheet in sheets for row in sheet.iter_rows() for cell in row if cell.value]
    assert {cell.value for cell in cells if cell.data_type == "s"} >= NAMES | {"+1 a", "@b", "-c"}
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert not any(cell.hyperlink for cell in cells)
    assert any("effective number of clusters" in str(cell.value) for cell in cells)


def test_excel_holds_figures_as_numbers_that_look_as_printed(tmp_path):
    found = result("sandwich")
    quantinfer.table(found, digits=3, stars=[0.999]).save(tmp_path / "table.xlsx")
    estimate, error = (
        openpyxl.load_workbook(tmp_path / "table.xlsx").active[c] for c in ("B4", "B5")
    )
    row = next(row for row in found.estimates if row.term == "d")
    assert [estimate.value, error.value] == pytest.approx([row.estimate, row.std_error], abs=5e-4)
    assert [estimate.number_format, error.number_format] == ['0.000"*"', r'\(0.000")"']


@pytest.mark.parametrize("name", ["wild_bootstrap", "simulation"])
def test_a_summary_has_all_its_tables(tmp_path, name):
    found = result(name)
    for suffix in ("docx", "xlsx"):
        found.save(tmp_path / f"summary.{suffix}")
    sheets = openpyxl.load_workbook(tmp_path / "summary.xlsx").worksheets
    tables = docx.Document(tmp_path / "summary.docx").tables
    assert len(sheets) == len(tables) == found.to_latex().count(r"\toprule")

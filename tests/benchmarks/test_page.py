"""The page of timings is made whole from a run's tables, and hides no loss."""

import re

from benchmarks import page
from benchmarks.timing import print_table, ratio


def test_the_page_holds_every_section_and_lists_the_losses(capsys):
    rows = [["small, 90 × 3", ratio(1, 3), ratio(9.99, 1)], ["large", ratio(2, 1), ratio(None, 1)]]
    print_table("Fits", ["Job", "R ÷ ours", "0.2.0 ÷ ours"], rows)
    tables = {name: f"### Of {name}\n\n| Job |\n|---|" for name in page.SECTIONS}
    text = page.render(tables | {"solver": capsys.readouterr().out}, 540)
    assert set(re.findall(r"### Of (\w+)", text)) == set(page.SECTIONS) - {"solver"}
    assert re.findall(r"\| Fits \|.*", text) == ["| Fits | small, 90 × 3 | R ÷ ours |"]
    assert "9 minutes" in text

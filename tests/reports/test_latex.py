import re
import shutil
import subprocess

import quantinfer
from tests.reports.results import HTML, LATEX, MARKUP, SPECS, columns, hostile, result
from tests.requirements import require


def test_tables_compile_with_the_packages_that_they_name_and_fit_the_page(tmp_path):
    require(shutil.which("pdflatex"), "pdflatex")
    many = quantinfer.run(columns(), SPECS["fit"], quantiles=[k / 20 for k in range(3, 18)])
    awkward = {MARKUP: hostile("fit"), HTML: hostile("crk")}
    sources = [
        result("wild_bootstrap").to_latex(),
        quantinfer.table(awkward, caption=LATEX, latex_label="tab:a_1", stars=True).to_latex(),
        quantinfer.table([many, result("one_sided")], caption="Long").to_latex(),
    ]
    needs = [source.partition("\n")[0].removeprefix("% Needs ") for source in sources]
    assert [need[12:-1] for need in needs] == [
        "booktabs",
        "booktabs,graphicx",
        "booktabs,longtable",
    ]
    # The second run knows the widths of a long table's columns.
    parts = [r"\documentclass{article}", *needs, r"\begin{document}", *sources, r"\end{document}"]
    (tmp_path / "paper.tex").write_text("\n".join(parts))
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-draftmode", "paper.tex"]
    for _ in range(2):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0, done.stdout.decode()
    assert not re.findall("Overfull.*|Float too large", done.stdout.decode())

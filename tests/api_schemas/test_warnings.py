"""The table of warnings agrees with the source, the tests and its page."""

import ast
import re
import runpy

from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.warnings import WARNINGS, doubts
from tests.requirements import ROOT

# The functions that take a warning's code, and its position among their arguments.
TAKE_A_CODE = {"warn_at": 0, "warn": 0, "_warn": 0, "_drop": 1}


def sources(*folders):
    return [path.read_text() for folder in folders for path in (ROOT / folder).rglob("*.py")]


def codes_in(source):
    for call in (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)):
        name = ast.unparse(call.func).rpartition(".")[2]
        given = [each.value for each in call.keywords if (name, each.arg) == ("Notice", "code")]
        if name in TAKE_A_CODE:
            given = call.args[TAKE_A_CODE[name] :][:1]
        yield from (each.value for each in given if isinstance(each, ast.Constant))


def test_the_table_has_just_the_codes_that_the_source_gives():
    given = {
        code for source in sources("engine", "service", "workers") for code in codes_in(source)
    }
    assert given == set(WARNINGS)


def test_every_code_is_named_in_a_test():
    assert set(WARNINGS) - set(re.findall(r"\w+", " ".join(sources("tests")))) == set()


def test_the_page_is_what_the_table_makes():
    script = runpy.run_path(str(ROOT / "docs" / "make_warnings.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["render"]()


def test_a_doubt_is_given_once_and_only_where_the_level_may_fail():
    codes = "small_fixed_effects", "fixed_effects_within_clusters", "short_rows", "from_the_future"
    warnings = [Notice(code=code, message="") for code in codes]
    warnings.append(Notice(code="tied_outcome", message="", level_holds=True))
    assert doubts(warnings) == ["each fixed effect has few rows"]

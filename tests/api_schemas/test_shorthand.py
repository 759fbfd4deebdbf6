import pytest

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.shorthand import read_spec
from quantinfer.api_schemas.specs import parse_spec


@pytest.mark.parametrize(
    ("method", "field", "texts", "expected"),
    [
        ("fit", "quantiles", ["0.1:0.5:0.1"], [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("fit", "quantiles", ["0.25, .5", "0.75"], [0.25, 0.5, 0.75]),
        ("fit", "quantiles", ["[0.5]"], [0.5]),
        *(
            ("fit", "quantiles", [text], [0.25, 0.5, 0.75])
            for text in (
                *("0.25:0.25:0.75", "0.25(0.25)0.75", "25 50 75", "25(25)75", ".25 .5, .75"),
                *("c(.25, .5, .75)", "seq(0.25, 0.75, by = 0.25)"),
            )
        ),
        ("fit", "quantiles", ["0.5:0.5:0.1"], [0.5]),
        ("fit", "quantiles", ["1,2.5,99"], [0.01, 0.025, 0.99]),
        ("fit", "cluster", ["firm", "birth year", "firm"], "firm + `birth year`"),
        ("fit", "null", ["-1e-2"], -0.01),
        ("fit", "null", ["1,2"], [1, 2]),
        ("fit", "cluster", ["2020"], "2020"),
        ("fit", "where", ["[a] in (1, 2)"], "[a] in (1, 2)"),
        ("fit", "seed", ["1", "2"], 2),
        ("crk", "intervals", ["False"], False),
        ("crk", "periods", ["1974,1975,later"], [1974, 1975, "later"]),
        ("wild_bootstrap", "joint_band", ["a,poly(x, 2)[1]"], ["a", "poly(x, 2)[1]"]),
        (
            "wild_bootstrap",
            "restrictions",
            ["terms.a=1 'terms.C(g)[T.b c]=-1,2' null=3", "terms.b=1"],
            [{"terms": {"a": 1, "C(g)[T.b c]": [-1, 2]}, "null": 3}, {"terms": {"b": 1}}],
        ),
        ("fit", "restrictions", ["a - b = 1", "C(g, ref='b')"], ["a - b = 1", "C(g, ref='b')"]),
        ("subsampling", "subsample_size", ["30"], 30),
        ("subsampling", "subsample_size", ["base=20 root=2.01"], {"base": 20, "root": 2.01}),
        (
            "simulation",
            "grid",
            ["effect=0:1:0.5", "errors=normal,cauchy"],
            {"effect": [0, 0.5, 1], "errors": ["normal", "cauchy"]},
        ),
        (
            "simulation",
            "process",
            ["clustered sizes=5,9 effect_curve.quantiles=0.5 effect_curve.values=2"],
            {
                "name": "clustered",
                "sizes": [5, 9],
                "effect_curve": {"quantiles": [0.5], "values": [2]},
            },
        ),
    ],
)
def test_texts_become_fields(method, field, texts, expected):
    assert read_spec({"method": method}, {field: texts})[field] == expected


def test_a_study_passes_shared_fields_to_methods_that_do_not_set_them():
    texts = {"methods": ["crk", "fit quantiles=0.5"], "quantiles": ["0.1,0.9"], "seed": ["3"]}
    assert read_spec({"method": "simulation"}, texts) == {
        "method": "simulation",
        "seed": 3,
        "methods": [
            {"method": "crk", "quantiles": [0.1, 0.9]},
            {"method": "fit", "quantiles": [0.5]},
        ],
    }


@pytest.mark.parametrize(
    ("field", "text"),
    [
        ("quantiles", "0.1:0.9:0"),
        ("quantiles", "0.9:0.1:0.1"),
        ("quantiles", "0:1:1e-99"),
        ("quantiles", "[0.5"),
        ("quantiles", "half"),
        ("quantiles", "1"),
        ("quantiles", "0.5 25"),
        ("draws", "1.5"),
        ("null", "1e999"),
        ("null", "1,000"),
        ("restrictions", "terms.small=1 aide"),
        ("restrictions", "terms.'a=1"),
        ("matchings", "3"),
    ],
)
def test_bad_text_is_refused_with_its_field(field, text):
    with pytest.raises(InputError) as refusal:
        parse_spec(read_spec({"method": "wild_bootstrap"}, {field: [text]}))
    assert refusal.value.field.startswith(field)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"draws": "many"}, "draws: write a whole number"),
        ({"draws": 1}, "draws: must be at least 2"),
        ({"null": ["a"]}, "null: write a number, such as 0.5"),
        ({"alternative": "up"}, "alternative: choose 'two_sided', 'greater' or 'less'"),
        ({"tau": 0.5}, "tau: wild_bootstrap has no such field; write `quantiles`"),
        ({"matchings": 3}, "matchings: wild_bootstrap has no such field; it is an option of crk"),
    ],
)
def test_a_fault_is_told_in_plain_words(fields, message):
    with pytest.raises(InputError) as refusal:
        parse_spec({"method": "wild_bootstrap"} | fields)
    assert refusal.value.message == message

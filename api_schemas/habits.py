"""Our spelling of what people type from habit, coming from Stata and R."""

_FIELDS = {
    **dict.fromkeys(("tau", "taus", "quantile"), "write `quantiles`"),
    **dict.fromkeys(("reps", "nboot", "R"), "write `draws`"),
    **dict.fromkeys(("vce", "vcov", "se"), "write `cluster`, or `standard_errors` in fit"),
    **dict.fromkeys(("subset", "if"), "select rows with `where`"),
    **dict.fromkeys(("pweight", "aweight"), "write `weights`"),
    "fweight": "write `weights`, and set `weight_type` to frequency",
    "absorb": "put fixed effects after | in the formula: y ~ d | school",
    "level": "write `alpha`, which is 0.1 for a level of 90",
}
_METHODS = {
    **dict.fromkeys(("qreg", "qreg2", "rq", "quantreg", "br", "fn"), "fit"),
    **dict.fromkeys(("sqreg", "bsqreg"), "subsampling, with `sampling` set to pairs"),
    "bootstrap": "wild_bootstrap with clusters, or else subsampling with `sampling` set to pairs",
}


def for_field(name: object) -> str | None:
    return _FIELDS.get(str(name))


def for_method(name: object) -> str:
    """Return a sentence to end a message with, or nothing."""
    return f" For {name}, use {_METHODS[str(name)]}." if str(name) in _METHODS else ""

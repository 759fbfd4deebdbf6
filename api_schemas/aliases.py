"""Our spelling of what people type from habit, coming from Stata and R."""

_LAST = "instruments last in the formula: y ~ x | d ~ z"
_FIELDS = {
    **dict.fromkeys(("tau", "taus", "quantile"), "write `quantiles`"),
    **dict.fromkeys(("reps", "nboot", "R"), "write `draws`"),
    **dict.fromkeys(("vce", "vcov", "se"), "write `cluster`, or `standard_errors` in fit"),
    **dict.fromkeys(("subset", "if"), "select rows with `where`"),
    **dict.fromkeys(("pweight", "aweight"), "write `weights`"),
    "fweight": "write `weights`, and set `weight_type` to frequency",
    "absorb": "put fixed effects after | in the formula: y ~ d | school",
    "level": "write `alpha`, which is 0.1 for a level of 90",
    **dict.fromkeys(("instruments", "instrument", "iv", "endog", "endogenous"), f"put {_LAST}"),
    **dict.fromkeys(("ll", "left"), "write `censored_below`, and set `estimator` to censored"),
    **dict.fromkeys(("ul", "right"), "write `censored_above`, and set `estimator` to censored"),
    **dict.fromkeys(("bw", "bwidth"), "write `density_bandwidth` for rif, or else `bandwidth`"),
    **dict.fromkeys(("jknife", "jackknife"), "give `time`, the column of a panel's periods"),
}
_ESTIMATORS = {
    **dict.fromkeys(("instrumental", "iv", "ivqr", "ivqreg", "ivqreg2", "ivqregress"), _LAST),
    **dict.fromkeys(("moments", "mmqr", "mmqreg", "xtqreg"), "`estimator` set to moments"),
    **dict.fromkeys(("rif", "rifreg", "rifhdreg", "uqr", "uqreg"), "`estimator` set to rif"),
    **dict.fromkeys(("reweighted", "qte", "ipw"), "`estimator` set to reweighted"),
    "ivqte": f"`estimator` set to reweighted, or {_LAST}",
    **dict.fromkeys(
        ("censored", "cqiv", "tobit", "crq", "clad"),
        "`estimator` set to censored, and `censored_below` or `censored_above`",
    ),
}
_METHODS = {
    **dict.fromkeys(("qreg", "qreg2", "rq", "quantreg", "br", "fn"), "fit"),
    **dict.fromkeys(("sqreg", "bsqreg"), "subsampling, with `sampling` set to pairs"),
    "bootstrap": "wild_bootstrap with clusters, or else subsampling with `sampling` set to pairs",
    **{name: f"fit or subsampling, with {ours}" for name, ours in _ESTIMATORS.items()},
}


def for_field(name: object) -> str | None:
    return _FIELDS.get(str(name))


def for_method(name: object) -> str:
    """Return a sentence to end a message with, or nothing."""
    return f" For {name}, use {_METHODS[str(name)]}." if str(name) in _METHODS else ""


def for_estimator(name: object) -> str:
    return f". For {name}, use {_ESTIMATORS[str(name)]}" if str(name) in _ESTIMATORS else ""

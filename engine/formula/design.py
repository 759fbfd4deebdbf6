"""A design: the outcome and the matrix that the solver takes, and how its terms are named."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from quantinfer.api_schemas.errors import InputError
from quantinfer.api_schemas.results import Notice
from quantinfer.api_schemas.specs.estimators import EstimatorSpec
from quantinfer.engine.data.column import Labels, renumber, spell
from quantinfer.engine.data.messages import listing, quote, suggestion
from quantinfer.engine.effects import EffectsRegression, SparseDummies
from quantinfer.engine.formula.arms import Coding
from quantinfer.engine.formula.bases import basis_of
from quantinfer.engine.formula.recipe import Recipe
from quantinfer.engine.formula.sample import Sample
from quantinfer.engine.formula.spellings import factors_of, terms_named


class Setting(NamedTuple):
    """What an estimator of several steps reads besides the outcome and the design matrix."""

    options: EstimatorSpec
    term: str | None  # the endogenous term, or the treatment to reweight by
    auxiliary: (
        np.ndarray
    )  # (n, k): the instruments, the propensity's terms, or the censoring points
    names: list[str]  # of the auxiliary columns

    @property
    def instruments(self) -> np.ndarray:
        """The excluded instruments (n, k), if the estimator is instrumental."""
        return self.auxiliary

    @property
    def propensity_terms(self) -> np.ndarray:
        """The regressors (n, k) of the propensity score's logit, if the estimator is reweighted."""
        return self.auxiliary

    @property
    def censoring_points(self) -> np.ndarray:
        """Each row's censoring points, if the estimator is censored."""
        return self.auxiliary

    def take(self, rows: np.ndarray | slice) -> "Setting":
        """Keep some rows."""
        return self._replace(auxiliary=self.auxiliary[rows])


@dataclass(frozen=True, eq=False)
class Design(Sample):
    """A sample with its outcome and a design matrix of full rank.

    `groups` codes the largest fixed effect, which takes the intercept's place. The first
    `n_reported` terms are the formula's; the rest are the dummies of other fixed effects. Those are
    the last columns of `x`, unless they are many and are held as `dummies`.
    """

    y: np.ndarray
    x: np.ndarray
    terms: list[str]
    n_reported: int
    groups: np.ndarray | None
    group_labels: list[str] | None
    # The formula's terms before any was removed, and why some of them cannot be tested.
    written_terms: list[str]
    unidentified: dict[str, str]
    recipe: Recipe
    # The codes of every fixed effect, and of each factor that is a term alone, with its columns.
    effects: list[np.ndarray]
    factors: list[tuple[np.ndarray, list[int]]]
    # The words for the values of numeric regressors, where the data file has any.
    value_labels: Mapping[str, Mapping[float, str]]
    setting: Setting | None = None
    # With `jitter`, the share of the rows that had the outcome's commonest value.
    jittered_mass: float = 0.0
    dummies: SparseDummies | None = None

    @property
    def n_groups(self) -> int:
        """The number of levels of the absorbed fixed effect, or 0."""
        return 0 if self.group_labels is None else len(self.group_labels)

    @property
    def n_parameters(self) -> int:
        """The number of coefficients, with the absorbed fixed effects."""
        return len(self.terms) + self.n_groups

    @cached_property
    def on_effects(self) -> EffectsRegression | None:
        """The regression on all the fixed effects, under the weights, if there are `dummies`."""
        if self.groups is None or self.dummies is None:
            return None
        weights = np.ones(self.y.size) if self.weights is None else self.weights
        return EffectsRegression(self.groups, self.n_groups, self.dummies, weights)

    def other_effects(self, coefficients: np.ndarray) -> np.ndarray:
        """Return what the dummies of fixed effects add to each row, (..., n), in fits (..., p)."""
        own = coefficients[..., self.n_reported :]
        if self.dummies is None:
            return own @ self.x[:, self.n_reported :].T
        return self.dummies.times(own)

    def target_index(self, target: str | None) -> int:
        """The column of the term under test: by default, the first after the intercept."""
        if target is None:
            target = next((term for term in self.written_terms if term != "Intercept"), None)
            self._warn_of_other_levels(target or "")
            self._warn_of_other_columns()
        if target is None:
            message = "The formula has no term to test. Add a regressor: y ~ d."
            raise InputError("no_target", message, "formula")
        return self.term_index(target, "target")

    def _warn_of_other_levels(self, term: str) -> None:
        """Warn if the default target is one dummy of a factor that has several."""
        for name, (levels, reference) in self.recipe.levels.items():
            terms = [f"{name}[T.{level}]" for level in levels]
            if len(levels) > 2 and term in terms:
                others = [each for each in terms if each != term and each in self.written_terms]
                message = (
                    f"{quote(name)} has {len(levels):,} levels, and only {quote(term)} is tested, "
                    f"against {quote(levels[reference])}. To test another, name it in `target`: "
                    f"{listing(others)}."
                )
                if (
                    notice := Notice(code="one_level_tested", message=message)
                ) not in self.warnings:
                    self.warnings.append(notice)

    def first_basis(self) -> list[str]:
        """Return the columns of the first term, if it is a spline or polynomial with several."""
        terms = self.recipe.formula.terms
        if not terms or not any(basis_of(factor.node) for factor in terms[0]):
            return []
        found = [term for term, own in self.recipe.term_factors().items() if own == terms[0]]
        return found if len(found) > 1 else []

    def _warn_of_other_columns(self) -> None:
        """Warn that the default target is only the first column of a basis, if it is."""
        if columns := self.first_basis():
            message = (
                f"Only {quote(columns[0])} is tested, one of its term's {len(columns)} columns, "
                "which says little of the regressor's effect. A two-sided test of no effect by "
                "fit, wild_bootstrap or subsampling takes them all. If this one is meant, name it "
                "in `target`."
            )
            if (notice := Notice(code="one_column_tested", message=message)) not in self.warnings:
                self.warnings.append(notice)

    def coding(self, arm: int | None = None) -> Coding:
        """Describe the coding. `arm` is the column whose higher value is treated, if one is."""
        treated = self.treated_arm
        if treated is None and arm is not None:
            treated = self.arm_name(arm)
        return Coding(self.recipe.references, treated)

    def arm_name(self, index: int) -> str:
        """Name the rows at a column's higher value: "arm = drug", or "d = 1"."""
        term, highest = self.terms[index], float(self.x[:, index].max())
        for name, (levels, _) in self.recipe.levels.items():
            for level in levels:
                if term in (f"{name}[T.{level}]", f"{name}[{level}]"):
                    return f"{name} = {level}"
        return f"{term} = {self.value_labels.get(term, {}).get(highest) or spell(highest)}"

    def is_reference(self, name: str) -> bool:
        """Whether a name is that of a reference level, or of a product with one."""
        if "[" not in name or terms_named(name, self.written_terms):
            return False
        references, absent = self.recipe.references, []
        for term in self.written_terms:
            parts = factors_of(term)
            for at, (factor, level) in enumerate(parts):
                if level.startswith("[T.") and factor in references:
                    swapped = [*parts[:at], (factor, f"[T.{references[factor]}]"), *parts[at + 1 :]]
                    absent.append(":".join(map("".join, swapped)))
        return bool(terms_named(name, absent))

    def term_index(self, name: str, field: str) -> int:
        """Return the column of a term that the spec names in `field`, if it is identified."""
        found = terms_named(name, self.written_terms)
        if not found:
            advice = suggestion(name, self.written_terms, "terms")
            if self.is_reference(name):
                advice = (
                    "That is the reference level, which the others are compared with. To choose "
                    "another, write C(g, ref='b')."
                )
            raise InputError(
                "unknown_term", f"The model has no term {quote(name)}. {advice}", field
            )
        if len(found) > 1:
            message = f"{quote(name)} could mean {listing(found)}. Name one of them."
            raise InputError("ambiguous_term", message, field)
        if found[0] in self.unidentified:
            message = (
                f"The effect of {quote(found[0])} is not identified: {self.unidentified[found[0]]}"
                " in the rows in use. Remove what it is collinear with, or test another term."
            )
            raise InputError("unidentified_target", message, field)
        return self.terms.index(found[0])

    def take(self, rows: np.ndarray | slice) -> Self:
        """Keep some rows and all columns, which need not then have full rank."""
        codes, names = None, None
        if self.groups is not None and self.group_labels is not None:
            codes, names = Labels(self.groups, self.group_labels).take(rows)
        sample = super().take(rows)
        return replace(
            sample,
            y=self.y[rows],
            x=self.x[rows],
            groups=codes,
            group_labels=names,
            effects=[renumber(each[rows])[1] for each in self.effects],
            factors=[(renumber(each[rows])[1], columns) for each, columns in self.factors],
            setting=self.setting and self.setting.take(rows),
            dummies=self.dummies and self.dummies.take(rows),
        )

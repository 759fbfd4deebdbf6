"""Student's tails for draws that take their standard errors as known.

The draws of a bootstrap have about normal tails. That serves one test at the 5% level. A family is
decided much further out, where a t statistic from a few dozen clusters falls about twice as often.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri, stdtr

from quantinfer.engine.inference.effect_draws import student_factors
from quantinfer.engine.jobs.protocol import Dependence

# With fewer degrees of freedom, Student's law has no variance.
_LEAST_DF = 3.0


def degrees_of_freedom(dependence: Dependence) -> float | None:
    """Return those of a member's standard errors, if its draws take the errors as known."""
    if dependence.effective_clusters is None:
        return None
    return max(dependence.effective_clusters - 1, _LEAST_DF)


def stretched(dependence: Dependence, seed: int, squared: bool) -> Dependence:
    """Multiply each draw by √(df / χ²), with the same quantile of χ² in every member.

    A statistic that is `squared` takes the square of that factor.
    """
    df, statistics, errors = (
        degrees_of_freedom(dependence),
        dependence.statistics,
        dependence.errors,
    )
    if df is None or statistics is None:
        return dependence
    factors = student_factors(seed, statistics.size, df)
    return dependence._replace(
        statistics=statistics * (factors**2 if squared else factors),
        errors=None if errors is None else errors * factors[:, None, None],
    )


def excess(chance: float, n_tests: int, dfs: Sequence[float]) -> float:
    """Return the factor by which normal tails fall further short of Student's at `chance` / n_tests
    than at `chance`, on average over the tests' degrees of freedom.
    """
    alone, together = (stdtr(dfs, ndtri(level / 2)) / level for level in (chance, chance / n_tests))
    return float(np.mean(together / alone))

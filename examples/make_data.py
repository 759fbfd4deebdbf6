"""Writes the simulated data of the worked examples to the current folder.

    python examples/make_data.py [wages] [states] [staggered] [latency] [training] [surveys]

None of it describes real people or places. Each function says what is true of its data.
"""

import sys

import numpy as np
import pandas as pd


def wages(rng: np.random.Generator) -> pd.DataFrame:
    """4,000 workers in 80 plants. A union raises low log wages by more than high ones."""
    plant = np.arange(80).repeat(50)
    size = plant.size
    education = rng.integers(9, 19, size)
    experience = rng.integers(0, 41, size)
    female = rng.integers(2, size=size)
    union = (rng.random(size) < rng.uniform(0.1, 0.6, 80)[plant]).astype(int)
    # Six plants ran a training course, which did nothing.
    trained = (plant < 6).astype(int)
    # Standard normal, and partly shared within a plant.
    ability = 0.3 * rng.normal(size=80)[plant] + np.sqrt(0.91) * rng.normal(size=size)
    level = 1.4 + 0.08 * education + 0.04 * experience - 0.0007 * experience**2 - 0.15 * female
    log_wage = level + 0.15 * union + (0.3 + 0.004 * experience - 0.1 * union) * ability
    columns = {"plant": plant + 1, "wage": np.exp(log_wage).round(3), "union": union}
    columns |= {"education": education, "experience": experience, "female": female}
    return pd.DataFrame(columns | {"trained": trained})


def states(rng: np.random.Generator) -> pd.DataFrame:
    """60 workers in each of 24 states, for 8 years. From 2015 a law in 6 raises low earnings."""
    state, year, worker = np.indices((24, 8, 60)).reshape(3, -1)
    reformed, post = (state < 6).astype(int), (year >= 4).astype(int)
    shocks = (
        rng.normal(0, 0.15, 24)[state] + 0.02 * year + rng.normal(0, 0.015, (24, 8))[state, year]
    )
    person = 60 * state + worker
    own = rng.normal(0, 0.3, 24 * 60)[person] + rng.normal(0, 0.3, state.size)
    own += reformed * post * 0.4 * np.maximum(-0.2 - own, 0)
    columns = {"state": state + 1, "person": person + 1, "year": year + 2011}
    columns |= {"reformed": reformed, "post": post}
    earnings = np.exp(10.3 + shocks + own).round(2)
    return pd.DataFrame(columns | {"law": reformed * post, "earnings": earnings})


def staggered(rng: np.random.Generator) -> pd.DataFrame:
    """12 workers in each of 40 states, drawn afresh in each of 8 years. Three cohorts of 8 states
    adopt a policy that raises low wages, and more with time. The spread grows everywhere.
    """
    state, year, _ = np.indices((40, 8, 12)).reshape(3, -1)
    since = year - np.array([3, 4, 5, 99, 99])[state // 8]
    educated = rng.integers(2, size=state.size)
    own = rng.normal(0, 0.05, 40)[state] + rng.normal(0, 0.01, (40, 8))[state, year]
    own += 0.1 * educated + rng.normal(0, 0.2, state.size)
    own += np.clip(0.3 * (since + 1), 0, 0.8) * np.maximum(0.05 - own, 0)
    pay = np.exp(2.8 + 0.02 * year + (1 + 0.03 * year) * own).round(3)
    columns = {"state": state + 1, "year": year + 2011, "policy": (since >= 0).astype(int)}
    return pd.DataFrame(columns | {"college": educated, "pay": pay})


def latency(rng: np.random.Generator) -> pd.DataFrame:
    """The requests of 600 users. A cache saves 10% on most, and doubles the time of one in 12."""
    user = np.arange(600).repeat(1 + rng.poisson(rng.gamma(4, 4, 600)))
    cached = rng.permutation(600)[user] < 300
    mobile = (rng.random(600) < 0.4)[user]
    typical = np.log(120) + 0.3 * mobile + rng.normal(0, 0.15, 600)[user]
    times = np.exp(typical + rng.normal(0, 0.25, user.size))
    times *= np.where(cached, np.where(rng.random(user.size) < 1 / 12, 2.0, 0.9), 1.0)
    columns = {"user": user + 1, "cache": cached.astype(int)}
    return pd.DataFrame(
        columns | {"device": np.where(mobile, "mobile", "desktop"), "ms": times.round(2)}
    )


def training(rng: np.random.Generator) -> pd.DataFrame:
    """3,000 people, of whom half are offered a course. It adds 10% to income. The able take it."""
    size = 3000
    age, offered = rng.integers(20, 56, size), rng.integers(2, size=size)
    ability = rng.normal(size=size)
    trained = offered * (ability + rng.normal(size=size) > -0.4)
    income = (12_000 + 200 * age) * np.exp(0.4 * ability) * (1 + 0.1 * trained)
    return pd.DataFrame(
        {"income": income.round(), "trained": trained, "offered": offered, "age": age}
    )


def surveys(rng: np.random.Generator) -> pd.DataFrame:
    """6,000 workers in 120 areas, in two years. Schooling rises, unions fall, and pay spreads."""
    area, later, _ = np.indices((120, 2, 25)).reshape(3, -1)
    size = area.size
    schooling = np.digitize(rng.normal(0.45 * later, 1), [-0.6, 0.7])
    union = (rng.random(size) < 0.3 - 0.15 * later).astype(int)
    experience = rng.integers(0, 41, size)
    level = 2.2 + 0.25 * schooling + 0.15 * union + 0.03 * experience - 0.0005 * experience**2
    ability = 0.2 * rng.normal(size=120)[area] + np.sqrt(0.96) * rng.normal(size=size)
    log_wage = level + (0.3 + 0.05 * schooling - 0.1 * union + 0.1 * later) * ability
    columns = {"area": area + 1, "year": 1990 + 30 * later, "wage": np.exp(log_wage).round(3)}
    columns["education"] = np.array(["basic", "high school", "university"])[schooling]
    return pd.DataFrame(columns | {"union": union, "experience": experience})


MAKERS = {maker.__name__: maker for maker in (wages, states, staggered, latency, training, surveys)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(MAKERS):
        sys.exit(f"There are no data called {min(unknown)}. Choose from {', '.join(MAKERS)}.")
    for name in sys.argv[1:] or MAKERS:
        MAKERS[name](np.random.default_rng(0)).to_csv(f"{name}.csv", index=False)

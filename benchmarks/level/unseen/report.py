"""Fills in page.md, which becomes the first part of docs/evidence/reliability.md."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from string import Template

from benchmarks.level.outcomes import ADVISED_RATE
from benchmarks.level.report import table
from benchmarks.level.unseen import power, trials
from benchmarks.level.unseen.trials import Tally

HEADING = "## Designs that we did not tune on"
# Rules of thumb were set, or faults found, with these.
TUNING_SEEDS = (1, 2, 3, 2027)
GRAVE_RATE = 0.15


def section(
    seed: int,
    tallies: Mapping[str, Sequence[Tally]],
    rejections: Mapping[str, Sequence[int]],
    seconds: float,
) -> str:
    """`rejections` are each release's, in the sound designs with an effect."""
    drawn = tallies["random"]
    chosen = Counter(each.method for each in drawn if each.method)
    return Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8")).substitute(
        heading=HEADING,
        seed=seed,
        tuning=", ".join(map(str, TUNING_SEEDS)),
        designs=len(drawn),
        minutes=f"{seconds / 60:.0f}",
        replications=trials.REPLICATIONS,
        more=" and then ".join(f"{k * trials.REPLICATIONS:,}" for k in trials.MULTIPLES[1:]),
        suspect=f"{trials.SUSPECT:.1%}",
        figures=table(["", "Designs", "Of", "Share"], figures(drawn)),
        median=f"{median(each.rate for each in drawn if each.runs):.1%}",
        chosen=", ".join(f"`{method}` in {count}" for method, count in chosen.most_common()),
        failures=_failures(drawn),
        effect=power.EFFECT,
        power_replications=power.REPLICATIONS,
        power=_power(rejections),
        real=_each(tallies["real"]),
        known=_each(tallies["known"]),
    )


def figures(tallies: Sequence[Tally]) -> list[list[object]]:
    """Count the designs that meet each description, among those to which it could apply."""
    advised = [each for each in tallies if each.method]
    quiet = [each for each in advised if not each.carries_doubt]
    holding = [each for each in advised if not each.beyond(ADVISED_RATE)]
    counts = [
        (
            f"The advised test rejects at most {ADVISED_RATE:.1%}, or carries a doubt",
            len(advised) - sum(each.beyond(ADVISED_RATE) for each in quiet),
            len(advised),
        ),
        (
            "The same, with no allowance for Monte Carlo error",
            len(advised) - sum(each.rate > ADVISED_RATE for each in quiet),
            len(advised),
        ),
        (
            "The same, for whichever test rejects most: at all quantiles, or at any one",
            len(advised) - sum(each.beyond(ADVISED_RATE, each.worst) for each in quiet),
            len(advised),
        ),
        (
            f"It rejects over {GRAVE_RATE:.0%}, with no doubt",
            sum(each.beyond(GRAVE_RATE) for each in quiet),
            len(advised),
        ),
        ("Advice says that no method is reliable", len(tallies) - len(advised), len(tallies)),
        (
            "The test holds its level, yet carries a doubt",
            sum(each.carries_doubt for each in holding),
            len(holding),
        ),
        (
            "The test holds its level, and over a tenth of its runs have a doubt",
            sum(10 * each.doubted > each.runs for each in holding),
            len(holding),
        ),
        (
            "The advised spec is refused in over a tenth of the replications",
            sum(9 * each.refused > each.runs for each in advised),
            len(advised),
        ),
    ]
    return [[text, count, of, f"{count / max(of, 1):.1%}"] for text, count, of in counts]


def _failures(tallies: Sequence[Tally]) -> str:
    failing = [
        [number, _features(each), f"`{each.method}`", *_rates(each)]
        for number, each in enumerate(tallies)
        if not each.carries_doubt
        and (each.rate > ADVISED_RATE or each.beyond(ADVISED_RATE, each.worst))
    ]
    return table(["Number", "Design", "Advised", *_RATES], failing) if failing else "None."


def _each(tallies: Sequence[Tally]) -> str:
    rows = (
        [_features(each), f"`{each.method}`", *_rates(each)]
        if each.method
        else [_features(each), "Nothing", *[""] * len(_RATES)]
        for each in tallies
    )
    return table(["Design", "Advised", *_RATES], rows)


_RATES = ("Runs", "Rate", "Worst test", "With a doubt")


def _rates(tally: Tally) -> list[object]:
    runs = max(tally.runs, 1)
    shares = f"{tally.rate:.1%}", f"{tally.worst / runs:.1%}", f"{tally.doubted / runs:.0%}"
    return [tally.runs, *shares]


def _features(tally: Tally) -> str:
    """List a design's features, with its name, layout, file and formula bare."""
    words = []
    for name, value in tally.features.items():
        if name == "formula":
            words.append(f"`{value}`".replace("|", "\\|"))
        elif name in ("name", "layout", "file"):
            words.append(value)
        else:
            words.append(name if value is True else f"{name} {value}")
    return ", ".join(words)


def _power(rejections: Mapping[str, Sequence[int]]) -> str:
    ours, rows = next(iter(rejections.values())), []
    for name, counts in rejections.items():
        gaps = [(own - count) / power.REPLICATIONS for own, count in zip(ours, counts, strict=True)]
        mean = sum(counts) / max(len(counts), 1) / power.REPLICATIONS
        compared = [
            gaps.count(0),
            f"{100 * min(gaps, default=0):+.0f}",
            f"{100 * max(gaps, default=0):+.0f}",
        ]
        rows.append([name, len(counts), f"{mean:.1%}", *([""] * 3 if counts is ours else compared)])
    header = ["", "Designs", "Mean power", "Designs with the same power now"]
    return table([*header, "Worst change since, in points", "Best"], rows)

"""Run the advised test on random, real and known designs, and write its part of the reliability
page. Any seed but the published one is only printed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.level.catalogue import ROOT
from benchmarks.level.report import rewrite_page
from benchmarks.level.unseen import report
from benchmarks.level.unseen.designs import draw_design
from benchmarks.level.unseen.known import KNOWN
from benchmarks.level.unseen.real import real_designs
from benchmarks.level.unseen.trials import REPLICATIONS, AnyDesign, Tally, Trial
from benchmarks.replicate.runs import complete, outcome
from quantinfer.engine.devices import usable_cores

# The published seed. Once a rule is changed for what it shows, add it to `report.TUNING_SEEDS` and
# choose another.
SEED, DESIGNS = 2030, 300
# The seeds and numbers of random designs on which an earlier release failed in silence.
_FAILED = ((2027, 44), (2027, 124), (2027, 257))
# So many of the sound designs are also run with an effect.
_FOR_POWER = 30


def main(arguments: list[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    seed, cache = options.seed, options.cache
    groups: dict[str, Sequence[AnyDesign]] = {
        "random": [draw_design(seed, number) for number in range(options.designs)],
        "real": list(real_designs()),
        "known": [*KNOWN, *(draw_design(*each) for each in _FAILED)],
    }
    trials = {
        group: [
            Trial(design, seed, f"{group}-{number}", number, options.replications, cache)
            for number, design in enumerate(designs)
        ]
        for group, designs in groups.items()
    }
    tasks = [trial for each in trials.values() for trial in each]
    complete([task for task in tasks if not (options.resume and outcome(task))], options.workers)
    found = {task.title: outcome(task) or {} for task in tasks}
    tallies = {
        group: [Tally(**found[trial.title]["tally"]) for trial in each]
        for group, each in trials.items()
    }

    sound = [k for k in range(options.designs) if draw_design(seed, k).sound][:_FOR_POWER]
    trees = {"This release": ROOT} | {f"Release {name}": Path(at) for name, at in options.against}
    power = {}
    for name, tree in trees.items():
        path = cache / f"{seed}-power-{name}.json"
        if not (options.resume and path.exists()):
            path.write_text(_rejections(tree, seed, sound))
        power[name] = json.loads(path.read_text())

    seconds = sum(each["seconds"] for each in found.values())
    text = report.section(seed, tallies, power, seconds)
    if (seed, options.designs, options.replications) == (SEED, DESIGNS, REPLICATIONS):
        rewrite_page(before_catalogue=text)
    else:
        print(text[text.index(report.HEADING) :])


def _rejections(tree: Path, seed: int, numbers: list[int]) -> str:
    """Run `power` on the release in a source `tree`, with these designs in place of its own."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "benchmarks").symlink_to(ROOT / "benchmarks")
        command = [
            sys.executable,
            "-m",
            "benchmarks.level.unseen.power",
            *map(str, [seed, *numbers]),
        ]
        environment = os.environ | {"PYTHONPATH": str(tree.resolve())}
        return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.level.unseen", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=SEED)
    add("--designs", type=int, default=DESIGNS, help="the number to draw")
    add("--replications", type=int, default=REPLICATIONS)
    add(
        "--against",
        nargs=2,
        action="append",
        default=[],
        metavar=("RELEASE", "FOLDER"),
        help="a built source tree of another release, whose power is measured too",
    )
    add("--workers", type=int, default=usable_cores(), help="processes; one a core by default")
    add("--resume", action="store_true", help="keep the designs that an earlier run finished")
    add("--cache", type=Path, default=ROOT / "build" / "level" / "unseen", help="holds results")
    return parser


if __name__ == "__main__":
    main()

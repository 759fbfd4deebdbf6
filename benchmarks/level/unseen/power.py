"""The power of the advised test on sound designs, through the public API of any release.

`python -m benchmarks.level.unseen.power SEED NUMBER...` prints the rejections in each design.
"""

import json
import sys

import numpy as np

import quantinfer
from benchmarks.level.unseen.designs import draw_design

EFFECT, REPLICATIONS = 0.4, 60
_THRIFT = {"fit": {}, "crk": {"draws": 399}, "placebo": {"draws": 399}}


def rejections(seed: int, number: int) -> int:
    """Count those of the first test. A design with no advice, and a refusal, count as none."""
    design, count = draw_design(seed, number), 0

    def columns(replication: int) -> dict[str, np.ndarray]:
        return design.columns(np.random.default_rng([seed, number, 2, replication]), EFFECT)

    advice = quantinfer.advise(columns(0), **design.request())
    if not advice.recommended:
        return 0
    spec = design.completed(advice.methods[0].spec or {})
    spec |= _THRIFT.get(spec["method"], {"draws": 99})
    for k in range(1, REPLICATIONS + 1):
        try:
            result = quantinfer.run(columns(k), spec | {"seed": k}, progress=False, threads=1)
        except quantinfer.InputError:
            continue
        count += result.tests[0].reject
    return count


if __name__ == "__main__":
    seed, *numbers = map(int, sys.argv[1:])
    print(json.dumps([rejections(seed, number) for number in numbers]))

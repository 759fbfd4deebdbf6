"""Keep what a release stores, so that every later one can be tested on it.

With that release installed: python freeze.py FOLDER. It writes FOLDER/store, the data folder of a
service, and FOLDER/results, the same results as saved files. Never edit or rewrite either.
"""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import numpy as np
import pandas as pd

from quantinfer import Result

PROGRAM = [sys.executable, "-c", "from quantinfer.cli import main; main()"]
MODEL = {"formula": "y ~ d + x", "quantiles": [0.25, 0.5, 0.75], "seed": 1}
CLUSTERED = MODEL | {"cluster": "school"}
BETWEEN = CLUSTERED | {"treatment": "treated", "alpha": 0.1}
SPECS = {
    "fit": CLUSTERED | {"method": "fit"},
    "wild_bootstrap": CLUSTERED | {"method": "wild_bootstrap", "draws": 39},
    "predictions": CLUSTERED | {"method": "fit", "predict_at": {"d": [0, 1]}},
    "contrasts": MODEL | {"method": "fit", "restrictions": ["d - x"], "check": True},
    "distribution": {"method": "distribution", "formula": "round(y) ~ d", "draws": 39, "seed": 1},
    "subsampling": MODEL | {"method": "subsampling", "draws": 39},
    "crk": CLUSTERED | {"method": "crk"},
    "crk_between": BETWEEN | {"method": "crk", "formula": "y ~ treated", "matchings": 10},
    "placebo": BETWEEN | {"method": "placebo", "formula": "y ~ x"},
    "placebo_mean": BETWEEN
    | {"method": "placebo", "formula": "y ~ x", "quantiles": None, "comparisons": ["cluster_t"]},
    "permutation": MODEL | {"method": "permutation", "formula": "y ~ d", "draws": 39},
    "permutation_subgroups": MODEL
    | {"method": "permutation", "formula": "y ~ d", "draws": 39, "subgroups": "treated"},
    "instrumental": MODEL | {"method": "fit", "formula": "y ~ 1 | I(d + x) ~ d"},
    "moments": CLUSTERED | {"method": "fit", "estimator": "moments", "formula": "y ~ x | school"},
    "rif": MODEL | {"method": "subsampling", "estimator": "rif", "draws": 39},
    "reweighted": CLUSTERED | {"method": "crk", "estimator": "reweighted", "formula": "y ~ d"},
    "censored": MODEL | {"method": "fit", "estimator": "censored", "censored_below": -1},
    "kept_draws": CLUSTERED | {"method": "wild_bootstrap", "draws": 999, "keep_draws": True},
    "declared": {
        "method": "simulation",
        "dataset": None,
        "process": {
            "name": "declared",
            "levels": {"g": 8, "i": 20},
            "columns": {"d": "normal()", "y": "normal(by=g) + normal()"},
            "truth": {"d": 0},
        },
        "methods": [{"method": "crk", "formula": "y ~ d", "cluster": "g"}],
        "replications": 5,
        "seed": 1,
    },
    "simulation": {
        "method": "simulation",
        "dataset": None,
        "process": {"name": "clustered", "clusters": 8, "assignment": "within"},
        "grid": {"effect": [0, 1]},
        "methods": [{"method": "crk", "formula": "y ~ d", "cluster": "cluster"}],
        "replications": 5,
        "seed": 1,
    },
}


def schools():
    random, school = np.random.default_rng(0), np.repeat(np.arange(8), 20)
    d, x = np.arange(160) % 2, random.normal(size=160)
    y = d + x + random.normal(size=8)[school] / 2 + random.normal(size=160)
    names = [f"école {number}" for number in school]
    return pd.DataFrame({"y": y, "x": x, "d": d, "treated": school % 2, "school": names}).round(3)


@contextmanager
def serving(store, key, *options):
    command = [*PROGRAM, "serve", "--port", "0", "--data-dir", store, *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            url = json.loads(process.stderr.readline())["url"]
            headers = {"Authorization": f"Bearer {key}"}
            with httpx.Client(
                base_url=url, headers=headers, timeout=600, trust_env=False
            ) as client:
                yield client
        finally:
            process.terminate()
            process.communicate()


def freeze(folder):
    store, results = folder / "store", folder / "results"
    results.mkdir(parents=True)
    key = subprocess.check_output([*PROGRAM, "keys", "create", "ann", "--data-dir", store])
    key, replies = key.decode().strip(), {}

    def submit(client, spec):
        spec = {name: value for name, value in spec.items() if value is not None}
        return f"/v1/jobs/{client.post('/v1/jobs', json=spec).raise_for_status().json()['id']}"

    with serving(store, key, "--role", "api") as client:
        uploaded = client.post("/v1/datasets", content=schools().to_csv(index=False))
        data = {"dataset": uploaded.json()["id"]}
        jobs = {name: submit(client, data | spec) for name, spec in SPECS.items()}
        jobs["failed"] = submit(client, data | SPECS["fit"] | {"device": "gpu"})
        jobs["cancelled"] = submit(client, data | SPECS["fit"])
        client.post(f"{jobs['cancelled']}/cancel")
    with serving(store, key, "--workers", "1") as client:
        for name, path in jobs.items():
            client.get(path, params={"wait": 300})
            if name in SPECS:
                result = client.get(f"{path}/result").raise_for_status()
                Result.model_validate_json(result.content).save(results / f"{name}.json")
    with serving(store, key, "--role", "api") as client:
        jobs["queued"] = submit(client, SPECS["fit"] | {"data": schools().to_dict("list")})
        for path in ("/v1/datasets", "/v1/jobs", f"{jobs['simulation']}/partial"):
            replies[path] = client.get(path).raise_for_status().json()
    with closing(sqlite3.connect(store / "quantinfer.db")) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    record = {"key": key, "jobs": jobs, "replies": replies}
    (folder / "record.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    freeze(Path(sys.argv[1]).absolute())

"""Installs the top-level folders inside `quantinfer`.

That way a user's own engine.py or service/ can neither shadow ours nor be shadowed by it.
"""

from setuptools import find_namespace_packages, setup

FOLDERS = {"quantinfer": "quantinfer"} | {
    f"quantinfer.{folder}": folder for folder in ("api_schemas", "engine", "service", "workers")
}

setup(
    package_dir=FOLDERS,
    packages=[
        name
        for package, folder in FOLDERS.items()
        for name in [package]
        + [f"{package}.{sub}" for sub in find_namespace_packages(folder, exclude=["*__pycache__"])]
    ],
)

"""Installs the top-level folders inside `quantinfer`.

That way a user's own engine.py or service/ can neither shadow ours nor be shadowed by it. The
symbolic links in quantinfer/ show editors the same layout, but the build does not rely on them.
"""

from setuptools import find_namespace_packages, setup

LINKED = ("api_schemas", "engine", "reports", "service", "workers")
FOLDERS = {"quantinfer": "quantinfer"} | {f"quantinfer.{folder}": folder for folder in LINKED}

PACKAGES = {
    name
    for package, folder in FOLDERS.items()
    for name in [package]
    + [f"{package}.{sub}" for sub in find_namespace_packages(folder, exclude=["*__pycache__"])]
}

setup(package_dir=FOLDERS, packages=sorted(PACKAGES))

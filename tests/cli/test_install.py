"""A wheel, and an install from git, work outside the checkout. Dependencies come from the environment under test."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_fits_a_model(route, tmp_path):
    def run(*command, **options):
        return subprocess.run(list(map(str, command)), check=True, cwd=tmp_path, text=True, **options)

    run("git", "clone", "--quiet", ROOT, "source")
    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", "source")
    package = next(tmp_path.glob("dist/*.whl")) if route == "wheel" else f"git+{(tmp_path / 'source').as_uri()}"
    run(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", "site", package)
    shutil.rmtree(tmp_path / "source")

    env = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "TORCHIRT_CACHE": str(tmp_path / "cache")}
    code = "import torchirt.studies.designs.zhu2021 as z, torchirt_kernels as k; z.published(); print(z, k)"
    homes = run(sys.executable, "-c", code, env=env, stdout=subprocess.PIPE).stdout
    assert homes.count(str(tmp_path / "site")) == 2
    run(tmp_path / "site/bin/torchirt", "fit", "2pl", ROOT / "examples/scores.csv", "--items", "Q*", env=env)
    assert list(tmp_path.glob("cache/*.so"))
    assert "The chains converged" in (tmp_path / "torchirt-fit/report.html").read_text("utf-8")

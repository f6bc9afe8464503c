"""What can be shown of CUDA with no GPU. The third check is the `device` fixture of the statistical tests."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.samplers import cases
from tests.samplers.triton_check import lanes_on


@pytest.mark.parametrize("sampler", ["fast", "published"])
@pytest.mark.parametrize("name", cases.CASES)
def test_a_sweep_reads_nothing_on_the_host_and_uses_no_cpu_tensor(name, sampler):
    recorded = lanes_on("meta", name, sampler).draw(1, 1)
    assert {each.device.type for each in recorded.values()} == {"meta"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sampler"), cases.samplers(cases.MAIN))
def test_a_sweep_compiles_to_gpu_binaries(name, sampler, tmp_path):
    pytest.importorskip("triton")
    command = [sys.executable, "-m", "tests.samplers.triton_check", name, sampler]
    caches = {"TRITON_CACHE_DIR": str(tmp_path), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        command, capture_output=True, text=True, cwd=Path(__file__).parents[2], env=os.environ | caches
    )
    assert run.returncode == 0, run.stderr[-3000:]
    assert int(run.stdout.split()[-1]) > 0

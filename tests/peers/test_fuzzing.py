"""A short, seeded, coverage-guided run of each fuzzer, with the C built under ASan and UBSan."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import atheris
import pytest

from tests.support.processes import program

ROOT = Path(__file__).parents[2]
SECONDS = int(os.environ.get("DNSBL_FUZZ_SECONDS", "12"))
SANITIZERS = ["-fsanitize=address,undefined,fuzzer-no-link", "-fno-sanitize-recover=all"]


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    """A copy of the package whose extensions are instrumented."""
    top = tmp_path_factory.mktemp("sanitized")
    ignored = shutil.ignore_patterns("*.so", "__pycache__")
    package = shutil.copytree(ROOT / "dnsbl_server", top / "dnsbl_server", ignore=ignored)
    for directory in {source.parent for source in package.glob("native/*/*.c")}:
        flags = ["-shared", "-fPIC", "-g", "-O1", f"-I{sysconfig.get_path('include')}"]
        module = directory.with_name(f"_{directory.name}.abi3.so")
        command = [program("clang"), *flags, *SANITIZERS, *directory.glob("*.c"), "-o", module]
        subprocess.run(command, check=True)
    return top


@pytest.mark.timeout(180 + SECONDS)
@pytest.mark.parametrize("target", sorted(p.name for p in ROOT.glob("tests/fuzz/fuzz_*.py")))
def test_fuzzer_finds_nothing(sanitized, tmp_path, target):
    environment = {
        **os.environ,
        "PYTHONPATH": f"{sanitized}:{ROOT}",
        "PYTHONMALLOC": "malloc",
        "PYTHONHASHSEED": "0",
        "LD_PRELOAD": f"{atheris.path()}/asan_with_fuzzer.so",
        "ASAN_OPTIONS": "detect_leaks=0",
        "TMPDIR": str(tmp_path),
    }
    command = [
        sys.executable,
        ROOT / "tests/fuzz" / target,
        "-seed=1",
        f"-max_total_time={SECONDS}",
    ]
    result = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, errors="replace"
    )
    assert result.returncode == 0, result.stderr[-6000:]
    assert re.search(r"^Done [0-9]+ runs", result.stderr, re.MULTILINE)

"""The kernels' cache on disk, seen from fresh processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchnum

INNER = "from torchnum.kernels.compile import inlined\n@inlined\ndef step(x): return x + {}\n"
OUTER = """from torchnum.kernels.compile import serial
from torchnum.kernels.inner import step
@serial
def twice(x): return step(step(x))
"""
CALL = """from torchnum.kernels.outer import twice
print(twice(0), "loaded" if twice.stats.cache_hits else "compiled")
"""


@pytest.fixture
def install(tmp_path):
    """A copy of the package with two small kernels, one of which inlines the other."""
    unwanted = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(torchnum.__file__).parent, tmp_path / "torchnum", ignore=unwanted)
    kernels = tmp_path / "torchnum" / "kernels"
    (kernels / "inner.py").write_text(INNER.format(1))
    (kernels / "outer.py").write_text(OUTER)
    return kernels


def run(install, script, **variables):
    root = install.parents[1]
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(root), "XDG_CACHE_HOME": str(root / "home"), **variables}
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(command, cwd=root, env=environment, text=True).strip()


def test_a_change_to_any_kernel_recompiles_those_that_inline_it(install):
    assert run(install, CALL) == "2 compiled"
    assert run(install, CALL) == "2 loaded"
    (install / "inner.py").write_text(INNER.format(5))
    assert run(install, CALL) == "10 compiled"
    assert len(list(install.glob("__pycache__/torchnum-kernels-*"))) == 1


def test_without_numbas_private_names_the_cache_still_follows_every_source(install):
    withdrawn = "import torchnum.kernels.numba_internals as n; n.CompileResult = object\n" + CALL
    assert run(install, withdrawn) == "2 compiled"
    assert run(install, withdrawn) == "2 loaded"
    (install / "inner.py").write_text(INNER.format(5))
    assert run(install, withdrawn) == "10 compiled"


def test_a_full_disk_or_a_damaged_file_only_costs_a_compilation(install):
    pytest.importorskip("resource")
    full = """import resource, torchnum.kernels.cache as cache
cache.writable_folder()
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
"""
    assert run(install, full + CALL) == "2 compiled"
    assert run(install, CALL) == "2 compiled"
    for file in install.glob("__pycache__/*/*.pickle"):
        file.write_bytes(file.read_bytes()[:500])
    assert run(install, CALL) == "2 compiled"


def test_ctrl_c_inside_a_callback_of_llvm_is_not_lost(install):
    script = """import signal
from numba.core.codegen import CPUCodeLibrary as Library
signal.signal(signal.SIGINT, signal.default_int_handler)
hook, presses = Library._object_compiled_hook, [signal.SIGINT]
def pressed(*given):
    if presses:
        signal.raise_signal(presses.pop())
    return hook(*given)
Library._object_compiled_hook = staticmethod(pressed)
try:
    from torchnum.kernels.outer import twice
    twice(0)
except KeyboardInterrupt:
    print("interrupted")
"""
    assert run(install, script) == "interrupted"


def test_another_process_compiles_a_part_for_the_next_run(install):
    first = """from torchnum.kernels import cache
from torchnum.limits import limited
with limited(200):
    print(cache.is_usable("detours"), cache.wait_for("detours"))
"""
    later = """import torchnum.warmup, torchnum.kernels.detours as detours
torchnum.warmup.PARTS["detours"]()
print(len(detours.compiled().stats.cache_hits))
"""
    folder = str(install.parents[1] / "chosen")
    variables = {"NUMBA_CACHE_DIR": folder, "TORCHNUM_COMPILE": "background"}
    assert run(install, first, **variables) == "False True"
    assert run(install, later, **variables) == "1"


def test_an_installed_package_keeps_no_kernels_for_pip_to_leave_behind(install):
    root = install.parents[1]
    (root / "torchnum-0.1.0.dist-info").mkdir()
    (install / "__pycache__" / "torchnum-kernels-old").mkdir(parents=True)
    folder = run(install, "from torchnum.kernels import cache; print(cache.writable_folder())")
    assert Path(folder).parent == root / "home" / "torchnum"
    assert not list(install.glob("__pycache__/*"))

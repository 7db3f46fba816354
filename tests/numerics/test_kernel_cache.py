"""Kernels in a small copy of the package, each run in a new process."""

import os
import shutil
import subprocess
import sys

import pytest

from slabagg.numerics.source_digest import source_digest
from slabagg.release import PACKAGE

KERNELS = """
from slabagg.numerics.compiled import compiled, compiled_strictly
from slabagg.numerics import (
    middle,
)
def value(): return middle.VALUE
def second(): return middle.VALUE
def third(): return middle.VALUE
kernels = compiled(value), compiled(second), compiled_strictly(third)
print(*{kernel() for kernel in kernels}, sum(len(kernel.stats.cache_hits) for kernel in kernels))
"""
RACE = """
import pathlib, time
from slabagg.numerics.compiled import compiled
@compiled
def double(x): return 2 * x
def race(value):
    folder, save = pathlib.Path(__file__).parent, double.for_python._cache.save_overload
    def save_with_the_other(*arguments):
        (folder / f"{value}.ready").touch()
        deadline = time.monotonic() + 60
        while len(list(folder.glob("*.ready"))) < 2 and time.monotonic() < deadline: time.sleep(0.001)
        save(*arguments)
    double.for_python._cache.save_overload = save_with_the_other
    double(value)
"""


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "slabagg"
    (package / "numerics").mkdir(parents=True)
    numerics = [f"numerics/{name}" for name in ("__init__", "compiled", "kernel_cache", "source_digest")]
    for name in "__init__", "errors", "release", *numerics:
        shutil.copy(PACKAGE / f"{name}.py", package / f"{name}.py")
    (package / "kernels.py").write_text(KERNELS)
    (package / "numerics/middle.py").write_text("from ..constants import VALUE")
    (package / "constants.py").write_text("VALUE = 1")
    return package


def environment_for(package):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return environment | {"PYTHONPATH": str(package.parent), "PYTHONSAFEPATH": "1"}


def value_and_hits(package, first="", **variables):
    environment = environment_for(package) | variables
    command = [sys.executable, "-c", f"{first}\nimport slabagg.kernels"]
    done = subprocess.run(command, cwd=package.parent, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return tuple(map(int, done.stdout.split()))


def test_only_a_change_to_what_a_kernel_imports_recompiles_it(package):
    assert value_and_hits(package) == (1, 0)
    (package / "cli.py").write_text("import slabagg.kernels")
    assert value_and_hits(package) == (1, 3)
    (package / "constants.py").write_text("VALUE = 2")
    for file in package.rglob("*.kernel"):
        os.utime(file, (0, 0))
    assert value_and_hits(package) == (2, 0)
    assert len(list(package.rglob("*.kernel"))) == 3


def test_a_damaged_file_costs_one_compilation(package):
    value_and_hits(package)
    empty, cut, changed = package.rglob("*.kernel")
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:500])
    changed.write_bytes(changed.read_bytes().replace(b"ELF", b"ELK"))
    assert value_and_hits(package) == (1, 0)
    assert value_and_hits(package) == (1, 3)


def test_signatures_that_are_stored_at_the_same_time_do_not_take_each_others_place(package):
    """With numba's index, each process would find it empty and number its file 1."""
    (package / "kernels.py").write_text(RACE)
    environment = environment_for(package)
    processes = [
        subprocess.Popen([sys.executable, "-c", f"import slabagg.kernels as k; k.race({value})"], env=environment)
        for value in (3, 0.25)
    ]
    assert [process.wait() for process in processes] == [0, 0]
    check = "import slabagg.kernels as k; print(k.double(3), int(100 * k.double(0.25)), len(k.double.stats.cache_hits))"
    assert value_and_hits(package, check) == (6, 50, 2)


@pytest.mark.parametrize(
    "rename", ["del numba.core.compiler.CompileResult._reduce", "del numba.core.codegen.CPUCodegen.magic_tuple"]
)
def test_a_change_in_numba_costs_only_the_cache(package, rename):
    assert value_and_hits(package, f"import numba.core.compiler, numba.core.codegen; {rename}") == (1, 0)
    assert not list(package.rglob("*.kernel"))


def test_code_from_before_an_upgrade_is_not_cached_as_the_new(package):
    upgrade = "import time, slabagg.numerics.compiled, slabagg.constants as c; time.sleep(0.05)\n"
    assert value_and_hits(package, upgrade + "with open(c.__file__, 'w') as file: file.write('VALUE = 22')") == (1, 0)
    assert not list(package.rglob("*.kernel"))


def test_with_nothing_else_writable_the_cache_is_in_a_private_folder_or_nowhere(package, tmp_path):
    (blocked := package / "__pycache__").touch()  # a file in the way stops root too
    variables = {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    assert value_and_hits(package, **variables) == (1, 0)
    (folder,) = tmp_path.glob("slabagg-kernels-*")
    assert len(list(folder.rglob("*.kernel"))) == 3
    folder.chmod(0o777)
    assert value_and_hits(package, **variables) == (1, 0)


def test_the_digest_does_not_depend_on_where_the_code_lies(tmp_path):
    for name, text in {"a": "x = 1", "b": "x = 1", "c": "x = 2"}.items():
        (tmp_path / name).write_text(text)
        os.utime(tmp_path / name, (0, 0))
    assert source_digest(tmp_path / "a") == source_digest(tmp_path / "b") != source_digest(tmp_path / "c")

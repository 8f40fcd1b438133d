"""The cache of compiled code, in a small package that has our `compute/jit.py` and `compute/cache.py`."""

import os
import shutil
import subprocess
import sys

import pytest

from dmrhbe.compute import cache, jit

SCALED = """
from dmrhbe.compute.jit import compiled
from dmrhbe.constants import FACTOR

@compiled
def scaled(x):
    return FACTOR * x
"""
TILED = """
import ctypes
from llvmlite import ir
from dmrhbe.compute.jit import tile
from dmrhbe.constants import FACTOR

generated = []

@tile
def constant(shape):
    generated.append(shape)
    function = ir.Function(module := ir.Module(), ir.FunctionType(ir.IntType(64), []), "tile")
    ir.IRBuilder(function.append_basic_block()).ret(ir.IntType(64)(shape * FACTOR))
    return module

def call(shape):
    return ctypes.CFUNCTYPE(ctypes.c_int64)(constant(shape))() + 100 * len(generated)
"""


class Install:
    def __init__(self, root):
        self.root, self.package = root, root / "dmrhbe"
        (self.package / "compute").mkdir(parents=True)
        for module in (cache, jit):
            shutil.copy(module.__file__, self.package / "compute")
        for name, text in {"__init__.py": "", "compute/__init__.py": "", "scaled.py": SCALED}.items():
            (self.package / name).write_text(text)
        self.upgrade(2)
        self.settings = {"HOME": str(root / "home"), "XDG_CACHE_HOME": str(root / "home"), "NUMBA_CACHE_DIR": ""}

    def upgrade(self, factor):
        (self.package / "constants.py").write_text(f"FACTOR = {factor}")

    def start(self, argument="3", before=""):
        program = f"from dmrhbe.scaled import scaled\n{before}\nprint(scaled({argument}), len(scaled.stats.cache_hits))"
        options = {"cwd": self.root, "env": os.environ | self.settings, "text": True}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options
        )

    def run(self, *args, **options):
        """What `scaled` returns, and whether it came from the cache."""
        return answer(self.start(*args, **options))

    def files(self):
        return sorted(self.root.rglob("dmrhbe-*/*"))


def answer(process):
    value, hits = process.communicate(timeout=120)[0].split()
    return value, hits == "1"


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_an_upgrade_of_another_file_is_compiled_again_and_old_versions_go(install):
    assert [install.run(), install.run()] == [("6", False), ("6", True)]
    [first], numbas = install.files(), install.package / "__pycache__/scaled.scaled-5.py311.nbi"
    older = [shutil.copytree(first.parent, first.parent.with_name(f"dmrhbe-{age:032}")) for age in range(1, 4)]
    for age, folder in enumerate(older, 1):
        os.utime(folder, (1e9 - age, 1e9 - age))
    (foreign := first.parent.with_name("dmrhbe-notes")).mkdir()
    numbas.touch()
    install.upgrade(5)
    assert install.run() == ("15", False)
    assert [path.exists() for path in (first, *older, numbas, foreign)] == [True, True, False, False, False, True]


def test_a_tile_is_generated_once_for_each_shape_and_version(install):
    (install.package / "tiled.py").write_text(TILED)
    before = "from dmrhbe.tiled import call"

    def run(shape):
        return install.run(f"call({shape})", before)[0]

    # The tile returns its shape times FACTOR, `call` adds 100 if it had to generate that, and `scaled` multiplies.
    assert [run(3), run(3), run(4)] == ["212", "12", "216"]
    install.upgrade(5)
    assert run(3) == "575"


def test_a_process_that_is_upgraded_as_it_runs_saves_nothing(install):
    assert install.run(before="open('dmrhbe/constants.py', 'w').write('FACTOR = 50')") == ("6", False)
    assert not install.files()


def test_two_processes_that_save_at_once_keep_their_signatures_apart(install):
    """Each waits, just before it renames its file into place, until both have come that far."""
    wait = "import sys; sys.addaudithook(lambda event, _: event == 'os.rename' and (print(flush=True), input()))"
    processes = [install.start(argument, wait) for argument in ("3", "0.25")]
    for process in processes:
        assert process.stdout.readline() == "\n"
    for process in processes:
        print(file=process.stdin, flush=True)
    assert [answer(process) for process in processes] == [("6", False), ("0.5", False)]
    assert [install.run("3"), install.run("0.25")] == [("6", True), ("0.5", True)]


def test_a_damaged_file_is_replaced(install):
    install.run()
    [file] = install.files()
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    assert [install.run(), install.run()] == [("6", False), ("6", True)]


def test_a_full_disk_does_not_fail_the_call(install):
    pytest.importorskip("resource")
    assert install.run(before="import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))") == ("6", False)
    assert not install.files()


def test_code_compiles_where_no_cache_can_be_written(install):
    """A file stands where the cache folders would go, which stops root too."""
    (blocked := install.package / "__pycache__").touch()
    install.settings = dict.fromkeys(install.settings, str(blocked))
    assert install.run(before="assert scaled.stats.cache_path is None") == ("6", False)


READ_ONLY = """
import sys

def refuse(event, args):
    if event == "open" and "__pycache__" in str(args[0]) and args[2] & 3:
        raise PermissionError

sys.addaudithook(refuse)
"""


def test_a_cache_that_cannot_be_written_is_read_and_more_goes_to_the_users_folder(install):
    install.run()
    assert [install.run("3", READ_ONLY), install.run("0.25", READ_ONLY)] == [("6", True), ("0.5", False)]
    assert [file.relative_to(install.root).parts[0] for file in install.files()] == ["dmrhbe", "home"]


def test_a_package_in_an_archive_is_cached_too(install):
    install.settings |= {"PYTHONPATH": shutil.make_archive(install.root / "a", "zip", install.root, "dmrhbe")}
    shutil.rmtree(install.package)
    assert [install.run(), install.run()] == [("6", False), ("6", True)]

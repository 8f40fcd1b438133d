"""Set up .venv in this checkout, then run something in it. Needs only Python.

python run.py demo [ARGS]             the main job on real data, with a picture of the result
python run.py test [PYTEST ARGS]      the tests
python run.py lint                    ruff, mypy, and the direction of imports
python run.py docs                    the manual as a site, in build/site
python run.py notebooks [FILES]       the notebooks at full size, saved with their outputs
python run.py lowest                  a short job on the oldest dependencies that pyproject.toml allows
python run.py newest [PYTEST ARGS]    that job and the tests of formats and stores, on the newest Python and packages
python run.py benchmark NAME [ARGS]   benchmarks/NAME.py
"""

import hashlib
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
LOWEST = ROOT / ".venv-lowest"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
NEWEST = ROOT / ".venv-newest"
CONDA_PYTHON = ROOT / ".venv-conda"
UV = (PYTHON, "-m", "uv", "--quiet")
OLDEST_MINOR = 11  # of the Python versions that pyproject.toml allows


def call(*command, advice=None):
    """Run a command in the checkout, and stop if it fails."""
    path = os.pathsep.join([str(PYTHON.parent), os.environ.get("PATH", os.defpath)])
    status = subprocess.call([str(word) for word in command], cwd=ROOT, env={**os.environ, "PATH": path})
    if status:
        sys.exit(advice or status)


def install(extra):
    """Install the checkout with an extra, unless that was done for this pyproject.toml in this folder."""
    stamp = VENV / f"installed-{extra}"
    digest = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing dmrhbe[{extra}] into {VENV}. This takes a few minutes, once.", flush=True)
    if not PYTHON.exists() or not shutil.which("pip", path=PYTHON.parent):
        advice = f"Could not create {VENV}. On Debian and Ubuntu, install python3-venv first."
        call(sys.executable, "-m", "venv", "--clear", VENV, advice=advice)
    # Most of the installed modules are never imported, and Python compiles the others when they are.
    flags = ("--quiet", "--disable-pip-version-check", "--compile" if sys.dont_write_bytecode else "--no-compile")
    call(PYTHON, "-m", "pip", "install", *flags, "--editable", f".[{extra}]")
    stamp.write_text(digest)


def output(*command):
    """What a command prints, or None if it fails."""
    done = subprocess.run([str(word) for word in command], cwd=ROOT, capture_output=True, text=True)
    return None if done.returncode else done.stdout.strip()


def has_wheels(minor):
    """The dependencies come out for a new Python only months after it."""
    wanted = ("--python-version", f"3.{minor}", "--only-binary", ":all:", "--extra", "test-files")
    return output(*UV, "pip", "compile", "--python", PYTHON, *wanted, "pyproject.toml") is not None


def python_of(minor):
    """Python 3.minor from this machine or else from conda-forge, or None."""
    for path in filter(None, [sys.executable, *map(shutil.which, [f"python3.{minor}", "python3", "python"])]):
        if output(path, "-c", "import sys; print(sys.version_info.minor)") == str(minor):
            return path
    for conda in filter(None, map(shutil.which, ["micromamba", "mamba", "conda"])):
        shutil.rmtree(CONDA_PYTHON, ignore_errors=True)
        options = ("--yes", "--prefix", CONDA_PYTHON, "--override-channels", "--channel", "conda-forge")
        if output(conda, "create", *options, f"python=3.{minor}") is not None:
            return CONDA_PYTHON / ("python.exe" if os.name == "nt" else "bin/python")
    return None


def newest_python():
    minors = list(itertools.takewhile(has_wheels, itertools.count(OLDEST_MINOR + 1)))
    if not minors:
        sys.exit(f"The package index is out of reach, or has no wheels for a Python newer than 3.{OLDEST_MINOR}.")
    for minor in reversed(minors):
        if python := python_of(minor):
            print(f"Testing on Python 3.{minor}. The dependencies have wheels up to 3.{minors[-1]}.", flush=True)
            return python
    sys.exit(
        f"No Python newer than 3.{OLDEST_MINOR} can be had. Put python3.{minors[-1]} on the PATH, "
        "or micromamba, mamba or conda with access to conda-forge."
    )


def fresh_environment(folder, python, *requirements):
    """Make a virtual environment beside .venv, and return its Python."""
    call(*UV, "venv", "--clear", "--python", python, folder)
    own = folder / PYTHON.relative_to(VENV)
    call(*UV, "pip", "install", "--python", own, *requirements)
    return own


def main(task="", *arguments):
    if sys.version_info < (3, OLDEST_MINOR):
        sys.exit(f"dmrhbe needs Python 3.{OLDEST_MINOR} or later, and this is {sys.version.split()[0]}.")
    if task == "demo":
        install("examples")
        call(PYTHON, "examples/demo.py", *arguments)
    elif task == "test":
        install("test")
        call(PYTHON, "-m", "pytest", "-n", "2", *arguments)
    elif task == "lint":
        install("test")
        for check in ("ruff check", "ruff format --check", "mypy"):
            call(PYTHON, "-m", *check.split())
        call(PYTHON.with_stem("lint-imports"), "--no-logo")
    elif task == "docs":
        install("test")
        call(PYTHON, "-m", "sphinx", "--quiet", "--fail-on-warning", "--fresh-env", "-c", "docs", ".", "build/site")
        print(f"Open {(ROOT / 'build/site/docs/index.html').as_uri()}")
    elif task == "notebooks":
        install("test")
        call(PYTHON, "notebooks/refresh.py", *arguments)
    elif task == "lowest":
        install("test")
        python = fresh_environment(LOWEST, PYTHON, "--resolution", "lowest-direct", "-e", ".[excel]", "pytest>=8")
        call(python, "-m", "pytest", "--noconftest", "tests/test_whole_job.py", *arguments)
    elif task == "newest":
        install("test")
        python = fresh_environment(NEWEST, newest_python(), "--upgrade", "-e", ".[test-files]")
        call(python, "-m", "pytest", "-n", "2", "tests/formats", "tests/stores", "tests/test_whole_job.py", *arguments)
    elif task == "benchmark":
        scripts = (ROOT / "benchmarks").glob("*.py")
        names = sorted(script.stem for script in scripts if "__main__" in script.read_text(encoding="utf-8"))
        if not arguments or arguments[0] not in names:
            sys.exit(f"Name a benchmark: {', '.join(names)}.")
        install("benchmark")
        call(PYTHON, f"benchmarks/{arguments[0]}.py", *arguments[1:])
    elif task in ("-h", "--help"):
        print(__doc__)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])

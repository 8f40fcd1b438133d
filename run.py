"""Set up .venv in this checkout, then run something in it. Needs only Python.

python run.py demo [ARGS]             the main job on real data, with a picture of the result
python run.py test [PYTEST ARGS]      the tests
python run.py lint                    ruff, mypy, and the direction of imports
python run.py docs                    the manual as a site, in build/site
python run.py notebooks [FILES]       the notebooks at full size, saved with their outputs
python run.py lowest                  a short job on the oldest dependencies that pyproject.toml allows
python run.py benchmark NAME [ARGS]   benchmarks/NAME.py
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
LOWEST = ROOT / ".venv-lowest"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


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


def main(task="", *arguments):
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"dmrhbe needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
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
        uv, python = (PYTHON, "-m", "uv", "--quiet"), LOWEST / PYTHON.relative_to(VENV)
        call(*uv, "venv", "--clear", "--python", PYTHON, LOWEST)
        call(*uv, "pip", "install", "--python", python, "--resolution", "lowest-direct", "-e", ".[excel]", "pytest>=8")
        call(python, "-m", "pytest", "--noconftest", "tests/test_whole_job.py", *arguments)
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

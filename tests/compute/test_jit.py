import os
import shutil
import subprocess
import sys
from pathlib import Path

import dmrhbe
from dmrhbe.methods.chance import mix


def test_code_compiles_where_no_cache_can_be_written(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    package = tmp_path / "dmrhbe"
    shutil.copytree(Path(dmrhbe.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "methods" / "__pycache__"
    blocked.touch()
    settings = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    program = "from dmrhbe.methods.chance import mix; print(mix(1, 2), mix.stats.cache_path)"
    printed = subprocess.check_output(
        [sys.executable, "-c", program], cwd=tmp_path, env=os.environ | settings, text=True
    )
    assert printed.split() == [str(mix(1, 2)), "None"]

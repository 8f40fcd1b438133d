import subprocess
import sys
from pathlib import Path


def test_the_demo_prints_its_speed_and_saves_a_picture(tmp_path):
    command = [sys.executable, Path(__file__).parents[1] / "examples/demo.py", "--shrink", "5"]
    printed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert "x as long" in printed
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")

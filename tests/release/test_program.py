import subprocess
import sys
from pathlib import Path


def test_a_program_written_against_the_first_release_still_works(client, tmp_path):
    program = [sys.executable, Path(__file__).with_name("program.py"), client.scheduler.address]
    ran = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True, timeout=500)
    assert ran.returncode == 0, ran.stderr

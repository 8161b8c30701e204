"""The cases beside an earlier commit of hybridjax, each in a new process with a cold cache.

`earlier_commit.py [COMMIT [WORD ...]]` runs the cases whose names hold one of the words, and
gives the least of three rounds. Without words there is one round.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from cases import CASES
from timing import duration, table

HERE = Path(__file__).parent
LAST_WITHOUT_MACHINE_CODE = "08f9587"


def measure(name, checkout):
    """The seconds of the first call, and of a later one."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, HERE / "cases.py", name]
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def main(commit=LAST_WITHOUT_MACHINE_CODE, *words):
    root = HERE.parents[1]
    archive = subprocess.run(["git", "archive", commit, "hybridjax"], cwd=root, capture_output=True)
    if archive.returncode:
        print(f"commit {commit}: skipped, not in this clone")
        return
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        for name in (name for name in CASES if not words or any(word in name for word in words)):
            rounds = [
                (measure(name, root), measure(name, earlier)) for _ in range(3 if words else 1)
            ]
            pairs = np.min(rounds, axis=0).T
            rows.append([name, *(x for a, b in pairs for x in (duration(a), f"{a / b:.2f}"))])
    table(f"Beside commit {commit}", ["", "First call", "Ratio", "Later call", "Ratio"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])

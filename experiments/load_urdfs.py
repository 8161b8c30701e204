"""Loads every URDF under a folder, and says why for those that are refused.

pip install --no-deps --target robots example-robot-data
python experiments/load_urdfs.py robots
"""

import sys
import time
import warnings
from pathlib import Path

import hybridjax as hj


def load(path):
    """With a fixed base, unless it has no joint at all, as a drone."""
    try:
        return hj.load_robot(path)
    except hj.RobotFileError as error:
        if "floating=True" not in str(error):
            raise
    return hj.load_robot(path, floating=True)


def main(folder):
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() == ".urdf")
    loaded = 0
    for path in paths:
        began = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore", category=hj.RobotWarning):
                robot = load(path)
        except hj.RobotFileError as error:
            print(f"{path.name}: REFUSED. {error}")
        else:
            print(f"{path.name}: {robot}, in {time.perf_counter() - began:.2f} s")
            loaded += 1
    print(f"Loaded {loaded} of {len(paths)}.")


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(__doc__)
    hj.configure()
    main(Path(sys.argv[1]))

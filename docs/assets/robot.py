"""Makes robot.gif, beside this file: one stride of the gait that the notebook trains."""

import json
from pathlib import Path

import hybridjax as hj

notebook, names = Path(__file__).parents[2] / "notebooks/08_robot.ipynb", {}
for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
    if cell["cell_type"] == "code":
        exec("".join(cell["source"]), names)
robot, policy, start = names["robot"], names["policy"], names["run"].final
stride = names["play"](policy, start, start.t + 1 / 3)
film = hj.plot.animate(robot, stride, speed=0.4, size=260, clock=False)
film.save(Path(__file__).with_suffix(".gif"))

"""The sweep whose first chunks the folder `data/bounces_v1` holds."""

import hybridjax as hj

GRID = {"height": [-1.0, 0.5, 1.0], "restitution": [0.5, 0.6, 0.7, 0.8]}


def bounces(gravity):
    def second_bounce(height, restitution):
        ball, start = hj.models.BouncingBall(restitution, gravity), hj.State([height], [0.0])
        settings = {"method": hj.Variational(order=2), "save_every": None, "max_events": 4}
        run = hj.simulate(ball, start, 2.0, 0.05, until="ground.impact", occurrences=2, **settings)
        return {"final": run.final, "times": [run.events.t[0], run.events.t[1]]}

    return second_bounce

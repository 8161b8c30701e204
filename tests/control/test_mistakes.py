"""Mistakes in a problem or a call raise before anything is compiled."""

import jax
import jax.numpy as jnp
import pytest

import hybridjax as hj


class Table(hj.System):
    """Two feet in one contact, and a frictional variant."""

    rough: bool = False

    def lagrangian(self, s):
        return s.v @ s.v / 2 - jnp.sum(s.q)

    def contacts(self):
        slip = (lambda s: s.v) if self.rough else None
        return {"feet": hj.Contact(lambda s: s.q, friction=0.5 if self.rough else 0, slip=slip)}

    def transitions(self):
        return {"stop": hj.Transition(lambda s: 5 - s.q[0], terminal=True)}


def problem(**changes):
    fields = {"system": Table(), "start": hj.State([1, 1], [0, 0]), "inputs": 2, "duration": 1}
    return hj.ControlProblem(**fields | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": 0}, "number of inputs"),
        ({"duration": -1}, "positive and finite"),
        ({"duration": (2, 1)}, "shortest <= longest"),
        ({"duration": (0, jnp.inf)}, "positive and finite"),
        ({"duration": (1, 2, 3)}, "a number or"),
        ({"input_bounds": (1, -1)}, "in that order"),
        ({"input_bounds": 5}, "must be a pair"),
        ({"input_bounds": ([0, 0, 0], 1)}, "each of the 2 inputs"),
        ({"goal": [0, 0]}, "goal must be a function"),
        ({"start": [1, 1]}, "must be a State"),
        ({"running_cost": lambda s, u: u}, "running_cost must be a scalar"),
        ({"final_cost": lambda s: None}, "final_cost returned None"),
        ({"path": lambda s, u: s.q > 0}, "path returned booleans"),
        ({"inputs": 3}, "actuation"),
    ],
)
def test_mistakes_in_the_problem(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.optimize(problem(**changes), hj.DMOC(steps=5))


@pytest.mark.parametrize(
    ("sequence", "message"),
    [
        ("stop", "must be a list"),
        (["floor.impact"], "Unknown event 'floor.impact'"),
        (["feet.impact"], r"as in 'feet\[0\].impact'"),
        (["feet[1].release"], "open at the start"),
        (["feet[0].close", "feet[0].impact"], "while it is closed"),
        (["feet[0].impact", "feet[0].release", "feet[0].release"], "while it is open"),
        (["stop", "feet[0].impact"], "must come last"),
        ([("stop", "feet[0].impact")], "only with releases"),
    ],
)
def test_mistakes_in_the_sequence(sequence, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hj.optimize(problem(), hj.DMOC(sequence, steps=5))


@pytest.mark.parametrize(
    ("sequence", "message"),
    [
        (["feet[0].slip"], "while it is open"),
        (["feet[0].close", "feet[0].stick", "feet[0].stick"], "stick twice"),
        (["feet.slip"], r"as in 'feet\[0\].slip'"),
    ],
)
def test_mistakes_about_friction(sequence, message):
    with pytest.raises(ValueError, match=message):
        hj.optimize(problem(system=Table(rough=True)), hj.DMOC(sequence, steps=5))


def test_mistakes_in_the_call():
    with pytest.raises(ValueError, match="steps"):
        hj.DMOC(steps=0)
    with pytest.raises(TypeError, match="transcription"):
        hj.optimize(problem(), hj.Variational())
    with pytest.raises(TypeError, match="Wrap an array"):
        hj.optimize(problem(), hj.DMOC(), guess=jnp.zeros(5))
    with pytest.raises(ValueError, match="Complete the cycle"):
        hj.optimize(problem(periodic=True), hj.DMOC(["feet[0].close"]))
    with pytest.raises(ValueError, match="search chooses the sequence"):
        hj.search_sequences(problem(), hj.DMOC(["stop"]))
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda t: hj.search_sequences(problem(duration=t), hj.DMOC()))(1.0)

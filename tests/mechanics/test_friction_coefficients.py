"""Coefficients of friction as numbers and as functions, and static friction."""

import jax.numpy as jnp
import pytest

import hybridjax as hj


class Pulled(hj.System):
    """A block under the force t, whose sliding friction grows with its speed."""

    static: float = 1.0

    def lagrangian(self, s):
        return s.v @ s.v / 2 + s.t * s.q[0]

    def contacts(self):
        return {
            "floor": hj.Friction(
                lambda s: s.v[0],
                lambda s: 0.5 + jnp.abs(s.v[0]),
                lambda s, a: 1.0,
                static_friction=self.static,
            )
        }


def test_time_stepping_reads_both_coefficients():
    run = hj.simulate(Pulled(), hj.State([0.0], [0.0]), t1=2.0, dt=1e-4)
    # From t = 1, v' = t - 0.5 - v.
    assert abs(run.final.v[0] - (0.5 + 0.5 / jnp.e)) < 2e-4
    assert jnp.all(run.sticking["floor"][run.t < 0.999])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"friction": 0.5, "static_friction": 0.4, "slip": lambda s: s.v[0]}, "below its friction"),
        ({"static_friction": 0.4}, "no slip"),
        ({"friction": lambda s: 0.4}, "no slip"),
        ({"friction": lambda s: s.v, "slip": lambda s: s.v[0]}, "friction of contact 'floor'"),
        ({"friction": lambda s: None, "slip": lambda s: s.v[0]}, "return statement"),
    ],
)
def test_a_wrong_coefficient_is_named(options, message):
    class Wrong(hj.System):
        def lagrangian(self, s):
            return s.v @ s.v / 2

        def contacts(self):
            return {"floor": hj.Contact(lambda s: s.q[1], **options)}

    with pytest.raises((ValueError, TypeError), match=message):
        hj.simulate(Wrong(), hj.State([0.0, 1.0], [0.0, 0.0]), t1=1.0, dt=0.1)

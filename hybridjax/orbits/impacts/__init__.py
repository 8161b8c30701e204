"""What impacts do to a motion: the energy that they take, and Zeno orbits."""

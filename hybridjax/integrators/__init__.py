"""The interface of an integrator, and a folder for each method."""

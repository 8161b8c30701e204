"""Contact-implicit optimisation: finds the sequence of events, for `DMOC` to polish."""

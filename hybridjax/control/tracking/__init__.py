"""Feedback along a plan or an orbit: time-varying LQR, with saltation at the events."""

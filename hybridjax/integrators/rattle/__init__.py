"""Nonsmooth RATTLE: time-stepping of second order."""

"""Single shooting: every trial is a simulation, so no sequence of events is needed."""

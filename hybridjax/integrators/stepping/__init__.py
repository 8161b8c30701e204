"""What the time-stepping methods share."""

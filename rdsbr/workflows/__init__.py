"""What users call: simulate, the choice of method, sweep, check and info."""

"""The simulated plant, the episode loop and the run store."""

"""Frames, thrust mapping, the flight supervisor and the links to autopilots."""

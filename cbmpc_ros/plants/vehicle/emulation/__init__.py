"""rotorpy's physics under an emulated autopilot.

It imports nothing else from `plants`, so that a mistake in frames or thrust cannot cancel out.
"""

"""A guardian: a process beside a vehicle's or a robot's node, which acts if that is gone.

The node starts it, so it is there under any launcher. It is in a session of its own, so a signal to
the run's process group leaves it. The node writes lines of JSON to its standard input: first how to
reach the plant, and from then on, many times a second, the plant's state.
"""

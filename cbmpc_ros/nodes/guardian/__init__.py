"""The guardian: a process beside the vehicle node, which hands the vehicle back if that is gone.

The node starts it, so it is there under any launcher. It is in a session of its own, so a signal to
the run's process group leaves it. The node writes lines of JSON to its standard input: first how to
reach the autopilot, and from then on, many times a second, the state of the flight.
"""

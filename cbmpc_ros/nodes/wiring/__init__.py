"""The robot node's ties to a robot: its sensors, its command topics, its switch and its reset."""

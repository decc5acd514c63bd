"""The chance of an unsafe episode, measured on systems that are drawn from the belief."""

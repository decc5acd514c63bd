"""The shipped tasks, and the lookup of tasks by name, entry point or file."""

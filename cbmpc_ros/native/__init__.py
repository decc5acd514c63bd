"""C code for the work of each step, and the building of it on the user's machine."""

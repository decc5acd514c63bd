"""What the visualiser knows of a run, and the standard messages that show it."""

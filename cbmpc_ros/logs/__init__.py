"""Readers of logs, a file for each format. They give timed columns, and know no task."""

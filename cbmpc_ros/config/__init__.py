"""The schema of a run's config, and the reader of its files."""

"""Learning a prior from recorded logs."""

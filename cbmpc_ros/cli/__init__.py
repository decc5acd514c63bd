"""The `cbmpc` command."""

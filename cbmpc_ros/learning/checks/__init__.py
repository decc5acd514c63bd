"""The checks of the data: a file for each kind of fault, and their settings."""

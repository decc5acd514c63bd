"""Posteriors, sampling and constraint tightening."""

"""Posteriors, their updates and samples, and the state estimate."""

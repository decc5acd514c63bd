"""The soft-constrained problem and the controller. Each back end has a folder."""

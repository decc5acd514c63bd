"""The soft-constrained problem, its back ends and the solver cache."""

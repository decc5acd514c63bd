"""The back end for a linear task with a concave reward: one sparse LP or QP."""

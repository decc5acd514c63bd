"""How far a plan keeps from each limit: the paper's δₖ, and the guard's error terms."""

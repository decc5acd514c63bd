"""Limits on input, far above real use, past which a file is refused before any work starts."""

FILE_BYTES = 4_000_000
NESTING = 20
VALUES = 500_000
STATES = 5_000
INPUTS = 5_000
PARAMETERS = 100_000
SIGNALS = 1_000
SIGNAL_VALUES = 2_000_000
JOINT_PARAMETERS = 5_000
# Products in a linear task's step and its derivatives. Each takes some 300 bytes.
TERMS = 3_000_000
STEPS = 100_000
HORIZON = 1_000
EPISODES = 1_000_000
DELAY = 100
# A filter's work grows with the cube of this.
FILTERED_STATES = 500
# Solvers take larger numbers for infinity, and would drop the initial state without a word.
LARGEST = 1e9

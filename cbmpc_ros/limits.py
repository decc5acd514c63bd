"""Limits on input, far above real use, past which a file is refused before any work starts."""

# Of a YAML or JSON file: its size, the depth of its nesting, and its values with aliases expanded.
FILE_BYTES = 4_000_000
NESTING = 20
VALUES = 500_000
# Of a task. Parameters are counted entry by entry.
STATES = 5_000
INPUTS = 5_000
PARAMETERS = 100_000
SIGNALS = 1_000
# Steps that one signal may last, once it is resampled.
SIGNAL_VALUES = 2_000_000
# Parameters that are learnt together, with one dense covariance.
JOINT_PARAMETERS = 5_000
# Products in a linear task's step and its derivatives. Each takes some 300 bytes.
TERMS = 3_000_000
# States of an episode or of a stretch, and inputs of a plan.
STEPS = 100_000
HORIZON = 1_000
# The steps of a stretch, which must leave the nodes the time to store the one before.
SHORTEST_STRETCH = 10
EPISODES = 1_000_000
# In steps.
DELAY = 100
# For a filter that the task did not ask for, between episodes and within one. Its work grows with
# the cube of these.
FILTERED_STATES = 500
FILTERED_STATES_IN_A_STEP = 50
# Solvers take larger numbers for infinity, and would drop the initial state without a word.
LARGEST = 1e9

"""The order of what a step measures: its states, the stage reward, and the terminal reward.

Noise levels, residuals and masks by output all have this layout along their last axis. Where a
filter runs, its readings take the place of the states.
"""

STATES = slice(None, -2)
REWARDS = slice(-2, None)
STAGE_REWARD = -2
TERMINAL_REWARD = -1
# The outputs beside the states.
REWARD_COUNT = 2

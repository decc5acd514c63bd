# The cooling grid, the second reference task. A pair is a prior's mean and std.
version: 1
task: thermal
method: thompson
episodes: 40

settings:
  size: 10  # units along each side
  steps: 10
  dt: 0.5  # only sets the pace of a real-time run
  start: 95
  limit: 100
  max_cooling: 10
  retention: 0.99  # a unit keeps this much of its heat, less what goes to its neighbours
  coupling: [0.2, 0.001]
  cooling: [-1, 0.05]
  load: [3, 0.2]
  old_price: [1.3, 0.4]  # every other unit is new, with a known price of 1
  noise: 0.1
  reward_noise: 0.5

caution:
  delta: 0.005
  delta_growth: 0.005
  delta_max: 0.02
  c1: 2000
  c2: 0

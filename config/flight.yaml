# The drone search for a real vehicle. SI units, ENU, relative to the origin.
version: 1
task: flight
method: guarded
episodes: 20

settings:
  sites:
    - [-2, -2, 1]
    - [-2, 0, 2]
    - [-2, 2, 3]
    - [0, -2, 2]
    - [0, 0, 3]
    - [0, 2, 1]
    - [2, -2, 3]
    - [2, 0, 1]
    - [2, 2, 2]
  wind_heights: [1, 2, 3]
  delay: 0.04

caution:
  delta: 0.05
  delta_growth: 0.01
  delta_max: 0.15
  c1: 100
  c2: 100

learning:
  learn_noise: true
  forgetting: 0.98

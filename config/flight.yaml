# The drone search for a real vehicle. SI units, ENU, relative to the origin.
version: 1
task: flight
method: adaptive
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

prior:
  # Narrow enough that hardly any sample has a command tilt the vehicle the wrong way, which
  # makes a first episode chatter. Rows: angle, rate.
  roll_response:
    std: [[0.05, 0.015, 0.03, 0.005, 0.04, 0.005], [0.8, 0.15, 0.8, 0.05, 0.4, 0.05]]
  pitch_response:
    std: [[0.05, 0.015, 0.03, 0.005, 0.04, 0.005], [0.8, 0.15, 0.8, 0.05, 0.4, 0.05]]

caution:
  delta: 0.05
  delta_growth: 0.01
  delta_max: 0.15
  c1: 100
  c2: 100

learning:
  learn_noise: true
  noise_weight: 30
  forgetting: 0.98  # an episode counts half after 34 more, since wind changes

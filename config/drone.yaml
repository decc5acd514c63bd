# Drone search, the first reference task. SI units, ENU, zero yaw.
version: 1
task: drone
method: thompson
episodes: 30

settings:
  dt: 0.1
  steps: 30
  start: [0, 0, 1]
  sites:
    - [-3, -3, 1]
    - [-3, 0, 2]
    - [-3, 3, 3]
    - [0, -3, 2]
    - [0, 0, 3]
    - [0, 3, 1]
    - [3, -3, 3]
    - [3, 0, 1]
    - [3, 3, 2]
  site_width: 1.2
  wind_heights: [1, 2, 3]
  wind_width: 0.5
  box_lower: [-3.2, -3.2, 0.5]
  box_upper: [3.2, 3.2, 3.5]
  max_tilt_degrees: 30
  max_tilt_command: 0.61
  max_vertical_acceleration: 4
  attitude_stiffness: 80
  attitude_damping: 8
  noise: [0.002, 0.02, 0.002, 0.02]  # a step: position, velocity, angle, rate
  reward_noise: 0.3
  effort: 0.01  # a known cost on the inputs, which makes the plan unique

prior:
  wind: {mean: 0, std: 1.5}  # m/s^2, along x and y at each height
  information: {mean: 5, std: 3}  # one for each site

caution:
  delta: 0.02
  delta_growth: 0.01
  delta_max: 0.08
  c1: 100
  c2: 100

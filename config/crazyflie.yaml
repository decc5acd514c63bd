# The drone search for a Crazyflie in a room, through the `ros` link. SI units, ENU.
version: 1
task: flight
method: adaptive
episodes: 20

settings:
  start: [0, 0, 1]
  box_lower: [-1.6, -1.6, 0.4]
  box_upper: [1.6, 1.6, 2.0]
  sites:
    - [-1, -1, 0.8]
    - [-1, 1, 1.5]
    - [1, -1, 1.5]
    - [1, 1, 0.8]
  site_width: 0.7
  wind_heights: [0.8, 1.5]
  steps: 40
  max_tilt_degrees: 15
  max_tilt_command: 0.2
  max_vertical_acceleration: 1.5
  attitude_stiffness: 310  # the gains of rotorpy's Crazyflie; fit your own from a log
  attitude_damping: 57
  smoothness: 0.2
  delay: 0.04

prior:
  # Narrow enough that hardly any sample has a command tilt the vehicle the wrong way, which
  # makes a first episode chatter. Rows: angle, rate.
  roll_response:
    std: [[0.05, 0.015, 0.03, 0.005, 0.04, 0.005], [0.8, 0.15, 0.8, 0.05, 0.4, 0.05]]
  pitch_response:
    std: [[0.05, 0.015, 0.03, 0.005, 0.04, 0.005], [0.8, 0.15, 0.8, 0.05, 0.4, 0.05]]

caution:
  delta: 0.1
  delta_growth: 0.01
  delta_max: 0.2
  c1: 100
  c2: 100

learning:
  learn_noise: true
  noise_weight: 30
  forgetting: 0.98  # an episode counts half after 34 more, since wind changes

vehicle:
  stack: ros
  hover_thrust: 0.6
  transit_speed: 0.8
  start_tolerance: 0.15
  fence_margin: 0.2
  rotorpy:  # only with `plant: rotorpy`
    airframe: crazyflie
    wind: [[0, 0, 0], [2, 0.8, 0.4]]

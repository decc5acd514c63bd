task: rover.py  # relative to this file
method: guarded
episodes: 15

settings:
  radius: 0.7

caution:
  delta: 0.02
  delta_growth: 0.02
  delta_max: 0.1
  c1: 100
  c2: 100

ros:
  units: {x: m, y: m, heading: rad, speed: m/s, throttle: m/s^2, steer: rad/s}

task: linear
plant: robot
settings:
  name: cart
  states: [speed]
  inputs: [throttle]
  dt: 0.1
  steps: 9
  A: {mean: 0.7, std: 0.1}
  B: {mean: 0.3, std: 0.1}
  noise: 0.02
  start: 0
  reward:
    stage: {speed: {mean: 0.3, std: 0.3}}
    noise: 0.02
  cost:
    stage: {speed: {weight: 1, target: 0.5}, throttle: {weight: 0.05}}
  bounds:
    speed: {lower: -1, upper: 1}
    throttle: {lower: -1, upper: 1}
robot:
  states: {speed: speed}
  reward: power
  inputs:
    throttle: {topic: throttle, safe: 0}
  enable: always
  reset: none
  timeout: 2
ros:
  visualiser: false

task: linear
method: adaptive
settings:
  name: motor
  states: [angle, speed]
  inputs: [torque]
  dt: 0.1
  steps: 21
  A: {mean: [[1, 0.1], [0, 0.9]], std: [[0, 0], [0, 0.03]]}
  B: {mean: [[0], [0.3]], std: [[0], [0.06]]}
  noise: [0.002, 0.01]
  start: 0
  cost:
    stage: {angle: {weight: 1, target: 0.9}, torque: {weight: 0.01}}
  bounds:
    angle: {lower: -1, upper: 1}
    torque: {lower: -2, upper: 2}

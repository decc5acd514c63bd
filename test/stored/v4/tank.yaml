task: linear
method: thompson
horizon: 4
stretch: 5
settings:
  name: tank
  states: [level]
  inputs: [pump]
  dt: 0.5
  steps: null
  A: {mean: 0.9, std: 0.03}
  B: {mean: 0.5, std: 0.1}
  offset: {mean: 0, std: 0.1}
  noise: 0.02
  start: 0
  cost:
    stage: {level: {weight: 1, target: wanted}}
  bounds:
    level: {lower: -2, upper: 2}
    pump: {lower: -1, upper: 1}
prior:
  offset: {drift: 0.01}
signals:
  wanted: {values: [1, 1, 1, 1, 0, 0, 0], repeat: true}

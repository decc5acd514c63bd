task: linear
method: guarded
settings:
  states: [x]
  inputs: [u]
  dt: 0.5
  steps: 12
  continuous: true
  A: {mean: -1, std: 0.2}
  B: {mean: 1, std: 0.2}
  noise: 0.02
  start: 0
  cost: {stage: {x: {weight: 1, target: 1}}}
  bounds: {u: {lower: -2, upper: 2}}
  constraints: [{terms: {x: 1}, upper: 1.5}]

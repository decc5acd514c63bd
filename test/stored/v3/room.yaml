task: linear
settings:
  name: room
  states: [warmth]
  inputs: [heat]
  dt: 0.5
  steps: 7
  A: {mean: 0.8, std: 0.05}
  B: {mean: 0.5, std: 0.1}
  disturbances: {sun: {mean: 0.2, std: 0.1}}
  noise: 0.02
  start: 0
  start_spread: 0.2
  reward:
    stage: {heat: {mean: -0.2, std: 0.1}}
    terminal: {warmth: {mean: 0.5, std: 0.2}}
    noise: 0.05
  cost:
    stage: {warmth: {weight: 1, target: comfort}}
    change: {heat: 0.05}
  bounds:
    warmth: {lower: -2, upper: 2}
    heat: {lower: 0, upper: 2, change: 0.8}
signals:
  comfort: [1, 1, 1, 1.5, 1.5, 1.5, 1.5]
  sun: {file: sun.csv, advance: 3}

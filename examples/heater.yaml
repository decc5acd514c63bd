# A linear task needs no Python. Two rooms share a wall, and each has a heater of uncertain power.
# Keep both near 22 degrees but never above 22.5, buying heat at prices that must be learnt.
task: linear
method: guarded
episodes: 10
horizon: 12  # plan 12 of the 47 steps ahead

settings:
  name: heater
  states: [office, lab]
  inputs: [office_heat, lab_heat]
  dt: 0.25
  steps: 48

  # next state = A state + B input + offset. An entry with a std of 0 is known.
  A:
    mean: [[0.90, 0.05], [0.05, 0.90]]
  B:
    mean: [[1.5, 0], [0, 1.5]]
    std: [[0.3, 0], [0, 0.3]]
  offset: {mean: 0.5, std: 0.1}
  noise: 0.02

  start: {office: 18, lab: 18}
  start_spread: 1

  reward:  # measured at each step
    stage:
      office_heat: {mean: -0.5, std: 0.2}
      lab_heat: {mean: -0.5, std: 0.2}
    noise: 0.05
  cost:  # known
    stage:
      office: {weight: 0.5, target: 22}
      lab: {weight: 0.5, target: 22}

  bounds:
    office: {lower: 15, upper: 22.5}
    lab: {lower: 15, upper: 22.5}
    office_heat: {lower: 0, upper: 1}
    lab_heat: {lower: 0, upper: 1}
  constraints:
    - {terms: {office_heat: 1, lab_heat: 1}, upper: 1.5}  # one fuse for both
    - {terms: {office: 1, lab: -1}, upper: 3, scale: 3}

caution:
  delta: 0.02
  delta_growth: 0.01
  delta_max: 0.05
  c1: 1000

# Heat a house at the least cost, given a weather forecast and a tariff. An episode is one day.
# The house stores about 10 MJ/K and loses about 200 W/K. Units are °C, W, seconds and euro.
task: linear
method: adaptive
episodes: 7

settings:
  name: building
  states: [inside]
  inputs: [heating]
  dt: 900
  steps: 97

  # next state = A state + B input + each disturbance's effect times its signal
  A: {mean: 0.982, std: 0.002}
  B: {mean: 9.0e-5, std: 1.2e-5}
  disturbances:
    outside: {mean: 0.018, std: 0.002}
  noise: 0.01
  start: 20

  cost:
    stage:
      heating: {price: tariff}
  bounds:
    inside: {lower: comfort, upper: 24, scale: 2.5}
    heating: {lower: 0, upper: 8000, change: 2000}
  constraints:
    - {terms: {inside: -1}, upper: -19.5, scale: 2.5, terminal: true}  # leave it warm for tomorrow

signals:
  # A week of made-up weather, by the hour. Each episode begins a day further on.
  outside: {file: building_weather.csv, period: 3600, interpolate: true, advance: 96}
  # By the hour, in euro for one watt through one step: 0.15 or 0.40 a kWh.
  tariff:
    period: 3600
    values: [&night 3.75e-5, *night, *night, *night, *night, *night, *night, &day 1.0e-4,
             *day, *day, *day, *day, *day, *day, *day, *day,
             *day, *day, *day, *day, *day, *night, *night, *night]
  comfort:
    period: 3600
    values: [16, 16, 16, 16, 16, 16, 16, 20, 20, 20, 20, 20,
             20, 20, 20, 20, 20, 20, 20, 20, 20, 20, 16, 16]

# An arm picks up a part of unknown mass, lifts it over a post, puts it down and goes home.
task: urdf
settings:
  urdf: arm.urdf.xacro
  dt: 0.02
  steps: 376
  command: effort
  compensated: true  # the drives hold the arm itself up
  tool: cup
  start: [0, 0.2, 1.3, 1.64]
  known: {armature: 0.05}
  unknown:
    payload: {mean: 0.5, std: 0.5, per_episode: true}
    damping:
  # A third of the episode each.
  goal:
    - [-0.8, 0.7, 1.4, 1.04]
    - [0.8, 0.7, 1.4, 1.04]
    - [0, 0.2, 1.3, 1.64]
  carrying: [0, 1, 0]
  keep_out:
    - {link: cup, centre: [0.48, 0, 0.1], radius: 0.15}
  keep_in:
    - {link: cup, lower: [null, null, 0.1]}
method: adaptive
horizon: 15
episodes: 3

# With `--set plant=robot`, it runs on mujoco_arm.py. The joints' topics follow from their names.
robot:
  signals:
    carrying: cup/holding
  reset: service
  reset_service: reset
  enable: always  # for a simulator only

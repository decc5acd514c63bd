# The crane of mujoco_crane.py goes wherever the topic `goal` says, for as long as it is left to.
task: crane.py
method: adaptive
horizon: 20
max_megabytes: 100
settings: {steps: null, goal: 0}
signals:
  goal: {topic: goal}
caution:
  c1: 1000
  risk_seconds: 1200

plant: robot
robot:
  states:
    place: {topic: joint_states, joint: rail, field: position}
    speed: {topic: joint_states, joint: rail, field: velocity}
    swing: {topic: joint_states, joint: cable, field: position}
    spin: {topic: joint_states, joint: cable, field: velocity}
  inputs:
    force:
      topic: effort_controller/commands
      type: std_msgs/Float64MultiArray
      field: data.0
      safe: 0
  reset: none
  enable: always  # for a simulator only
ros:
  units: {place: m, swing: rad, speed: m/s, spin: rad/s, force: N}

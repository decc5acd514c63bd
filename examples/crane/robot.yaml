# The crane of mujoco_crane.py, which has the topics that ros2_control would give it.
task: crane.py
method: adaptive
episodes: 10
caution:
  c1: 1000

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
  reset: service
  reset_service: reset
  enable: always  # for a simulator only
ros:
  units: {place: m, swing: rad, speed: m/s, spin: rad/s, force: N}

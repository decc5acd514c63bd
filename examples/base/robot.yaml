# A safety filter between whatever publishes `cmd_vel_wanted` and the base of simulated_base.py.
task: base.py
horizon: 10
max_megabytes: 100

plant: robot
robot:
  states:
    x: {topic: odom, field: pose.pose.position.x}
    y: {topic: odom, field: pose.pose.position.y}
    heading: {topic: odom, field: pose.pose.orientation.yaw}
    speed: {topic: odom, field: twist.twist.linear.x}
    turn: {topic: odom, field: twist.twist.angular.z}
  signals:
    obstacles: {topic: obstacles, timeout: 1.0}
  proposal:
    wanted_speed: {topic: cmd_vel_wanted, field: linear.x}
    wanted_turn: {topic: cmd_vel_wanted, field: angular.z}
  inputs:
    wanted_speed: {topic: cmd_vel, field: linear.x}
    wanted_turn: {topic: cmd_vel, field: angular.z}
  reset: none
  enable: always  # for a simulator only
ros:
  units: {x: m, y: m, heading: rad, speed: m/s, turn: rad/s}

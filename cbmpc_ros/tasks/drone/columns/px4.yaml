# A PX4 multicopter's ULog. The logger keeps only some of the setpoints, so they are `sampled`.
version: 1
commands: sampled
columns:
  px: vehicle_local_position:x
  py: vehicle_local_position:y
  pz: vehicle_local_position:z
  vx: vehicle_local_position:vx
  vy: vehicle_local_position:vy
  vz: vehicle_local_position:vz
  qw: vehicle_attitude:q[0]
  qx: vehicle_attitude:q[1]
  qy: vehicle_attitude:q[2]
  qz: vehicle_attitude:q[3]
  wx: {column: ["vehicle_angular_velocity:xyz[0]", "vehicle_attitude:rollspeed"], optional: true}
  wy: {column: ["vehicle_angular_velocity:xyz[1]", "vehicle_attitude:pitchspeed"], optional: true}
  wz: {column: ["vehicle_angular_velocity:xyz[2]", "vehicle_attitude:yawspeed"], optional: true}
  landed: {column: "vehicle_land_detected:landed", optional: true}
  qw_command: vehicle_attitude_setpoint:q_d[0]
  qx_command: vehicle_attitude_setpoint:q_d[1]
  qy_command: vehicle_attitude_setpoint:q_d[2]
  qz_command: vehicle_attitude_setpoint:q_d[3]
  thrust: {column: "vehicle_attitude_setpoint:thrust_body[2]", sign: -1}
valid:
  - vehicle_local_position:xy_valid
  - vehicle_local_position:z_valid
resets:
  - vehicle_local_position:xy_reset_counter
  - vehicle_local_position:z_reset_counter
  - vehicle_local_position:vxy_reset_counter
  - vehicle_local_position:vz_reset_counter
  - vehicle_attitude:quat_reset_counter
options:
  frame: ned

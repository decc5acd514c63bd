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
  qw: {column: "vehicle_attitude:q[0]", optional: true}
  qx: {column: "vehicle_attitude:q[1]", optional: true}
  qy: {column: "vehicle_attitude:q[2]", optional: true}
  qz: {column: "vehicle_attitude:q[3]", optional: true}
  wx: {column: ["vehicle_angular_velocity:xyz[0]", "vehicle_attitude:rollspeed"], optional: true}
  wy: {column: ["vehicle_angular_velocity:xyz[1]", "vehicle_attitude:pitchspeed"], optional: true}
  wz: {column: ["vehicle_angular_velocity:xyz[2]", "vehicle_attitude:yawspeed"], optional: true}
  landed: {column: "vehicle_land_detected:landed", optional: true}
  qw_command: {column: "vehicle_attitude_setpoint:q_d[0]", optional: true}
  qx_command: {column: "vehicle_attitude_setpoint:q_d[1]", optional: true}
  qy_command: {column: "vehicle_attitude_setpoint:q_d[2]", optional: true}
  qz_command: {column: "vehicle_attitude_setpoint:q_d[3]", optional: true}
  thrust:
    column: "vehicle_attitude_setpoint:thrust_body[2]"
    sign: -1
    otherwise: vehicle_attitude_setpoint:thrust
  # For the old versions that have no quaternions.
  roll: {column: "vehicle_attitude:roll", optional: true}
  pitch: {column: "vehicle_attitude:pitch", optional: true}
  yaw: {column: "vehicle_attitude:yaw", optional: true}
  roll_command: {column: "vehicle_attitude_setpoint:roll_body", optional: true}
  pitch_command: {column: "vehicle_attitude_setpoint:pitch_body", optional: true}
  yaw_command: {column: "vehicle_attitude_setpoint:yaw_body", optional: true}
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

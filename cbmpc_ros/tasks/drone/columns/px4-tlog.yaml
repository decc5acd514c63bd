# A ground station's telemetry log of a PX4 multicopter.
version: 1
commands: sampled
columns:
  px: LOCAL_POSITION_NED:x
  py: LOCAL_POSITION_NED:y
  pz: LOCAL_POSITION_NED:z
  vx: LOCAL_POSITION_NED:vx
  vy: LOCAL_POSITION_NED:vy
  vz: LOCAL_POSITION_NED:vz
  roll: ATTITUDE:roll
  pitch: ATTITUDE:pitch
  yaw: ATTITUDE:yaw
  wx: ATTITUDE:rollspeed
  wy: ATTITUDE:pitchspeed
  wz: ATTITUDE:yawspeed
  landed: {column: "EXTENDED_SYS_STATE:landed_state", lookup: {1: 1, 2: 0, 3: 0, 4: 0}, optional: true}
  qw_command: ATTITUDE_TARGET:q[0]
  qx_command: ATTITUDE_TARGET:q[1]
  qy_command: ATTITUDE_TARGET:q[2]
  qz_command: ATTITUDE_TARGET:q[3]
  thrust: ATTITUDE_TARGET:thrust
options:
  frame: ned

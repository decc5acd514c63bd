# NanoBench (Syed Izzat Ullah and Jose Baca): a Crazyflie under Vicon, at 100 Hz.
version: 1
time: t
columns:
  px: px
  py: py
  pz: pz
  vx: vx
  vy: vy
  vz: vz
  roll: roll  # radians
  pitch: pitch
  yaw: yaw
  wx: {column: wx_vicon, optional: true}
  wy: {column: wy_vicon, optional: true}
  wz: {column: wz_vicon, optional: true}
  roll_command: {column: pid_controller_roll, unit: deg}
  pitch_command: {column: pid_controller_pitch, unit: deg, sign: -1}
  thrust: pid_controller_cmd_thrust
options:
  rates: world

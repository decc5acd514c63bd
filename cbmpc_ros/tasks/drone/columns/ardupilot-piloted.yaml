# ArduCopter's DataFlash log of any flight. ATT has the attitude target, which follows the commands
# with the time constant ATC_INPUT_TC.
version: 1
commands: sampled
columns:
  px: {column: ["XKF1[0]:PN", "NKF1[0]:PN"]}
  py: {column: ["XKF1[0]:PE", "NKF1[0]:PE"]}
  pz: {column: ["XKF1[0]:PD", "NKF1[0]:PD"]}
  vx: {column: ["XKF1[0]:VN", "NKF1[0]:VN"]}
  vy: {column: ["XKF1[0]:VE", "NKF1[0]:VE"]}
  vz: {column: ["XKF1[0]:VD", "NKF1[0]:VD"]}
  roll: {column: "ATT:Roll", unit: deg}
  pitch: {column: "ATT:Pitch", unit: deg}
  yaw: {column: "ATT:Yaw", unit: deg}
  # Not GX, GY and GZ of XKF1, which are the gyro's biases.
  wx: {column: "RATE:R", unit: deg/s, optional: true}
  wy: {column: "RATE:P", unit: deg/s, optional: true}
  wz: {column: "RATE:Y", unit: deg/s, optional: true}
  # The events: armed, disarmed, throttle raised, landed, and off the ground.
  landed: {column: "EV:Id", lookup: {10: 1, 11: 1, 15: 1, 18: 1, 28: 0}, optional: true}
  roll_command: {column: "ATT:DesRoll", unit: deg}
  pitch_command: {column: "ATT:DesPitch", unit: deg}
  yaw_command: {column: "ATT:DesYaw", unit: deg}
  thrust: CTUN:ThI
  command_smoothing: {column: "PARM[ATC_INPUT_TC]:Value", optional: true}
resets: ["XKF4[0]:OFN", "XKF4[0]:OFE"]
options:
  frame: ned
  thrust: vertical  # ArduCopter makes up for the tilt afterwards
  command_smoothing: 0.15  # ArduCopter's default, for a log without the parameter

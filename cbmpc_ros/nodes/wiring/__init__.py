"""The ports of the robot's supervisor, over ROS: sensor topics, command topics and the reset."""

"""Real plants, without ROS: what robots and vehicles share, and a folder for each."""

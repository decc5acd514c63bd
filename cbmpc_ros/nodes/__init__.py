"""The ROS 2 nodes, a file for each executable. The folders hold what they share."""

"""What a task's scene and plots are written against. None of it needs ROS."""

"""The links to flight stacks that speak ROS topics."""

"""What a task is: dynamics, reward, constraints, prior and configuration."""

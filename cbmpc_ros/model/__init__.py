"""What a task is: dynamics, reward, constraints and prior."""

"""Any robot as a plant: its messages' fields, its readings in time, and what it is sent."""

"""Any robot as a plant: its supervisor, its messages' fields and its readings in time."""

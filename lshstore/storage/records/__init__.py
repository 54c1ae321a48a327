"""What is stored for each point: the point, its id and payload, and the index of its fields."""

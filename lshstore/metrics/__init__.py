"""What a point is under each metric: how it is accepted and stored, and its exact distance to another."""

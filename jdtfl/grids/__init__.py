"""A user's grid, from its source to `Results`."""

"""Running a user's grid, from its file or dictionary to a result folder."""

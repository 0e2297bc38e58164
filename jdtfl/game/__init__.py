"""The Stackelberg game, as pure functions of one cell."""

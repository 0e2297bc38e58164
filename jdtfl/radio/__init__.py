"""Placement, path loss, fading and rates, as pure functions of one cell."""

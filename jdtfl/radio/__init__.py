"""Placement, path loss, fading, decoding order and rates, as pure functions of one cell."""

"""The channel: path loss, shadowing, fading and Shannon rates, as pure functions of one cell."""

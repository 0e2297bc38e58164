"""Timing a device, and comparing its answers with a CPU's."""

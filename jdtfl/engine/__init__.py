"""Runs any task in units, on any devices and hosts, into a result folder. It knows no physics."""

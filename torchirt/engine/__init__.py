"""Lanes, devices, compilation and the run loop. Nothing here knows a model by name."""

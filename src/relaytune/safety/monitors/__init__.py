"""The monitors. Each is run at every tick, and raises an `Alarm` if it finds a fault."""

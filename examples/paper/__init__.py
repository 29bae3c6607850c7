"""The experiments behind `reproduce.py`, and what they share with `orbit_network.py`."""

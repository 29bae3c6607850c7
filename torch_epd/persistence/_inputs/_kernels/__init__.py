"""Compiled steps on arrays."""

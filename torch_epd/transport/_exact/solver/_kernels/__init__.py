"""The compiled part of the method of the same name, and the structures that they share."""

"""Cheap stand-ins for a model: the families, and the choice among them."""

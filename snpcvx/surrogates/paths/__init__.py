"""Surrogates of whole paths through time, and the choice among them."""

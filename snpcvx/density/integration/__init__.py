"""The mass of a region under a mixture. `masses` is the way in."""

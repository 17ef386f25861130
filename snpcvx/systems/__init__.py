"""Built-in systems, and functions that make a model of any ODE or discrete map.

A model is a function from (n, inputs) to (n, outputs). Those made here treat each row on its own, and can
be pickled if the function that they wrap can.
"""

from snpcvx.systems.catalogue import from_map, from_ode, lorenz, three_body, two_body, van_der_pol

__all__ = ["from_map", "from_ode", "lorenz", "three_body", "two_body", "van_der_pol"]

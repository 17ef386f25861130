"""A user's cvxpy problem, restated so that the user's units do not matter to a solver."""

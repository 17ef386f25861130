"""Series in the orthonormal Hermite basis ``h_a = H_a / sqrt(a!)``.

A series of order K in d dimensions is an array whose first axis runs over ``multi_indices(d, K)``. Points are
stored as columns, ``(d, n)``, throughout this layer, so that every operation runs along contiguous rows.
"""

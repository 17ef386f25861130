"""A slow, obvious statement of the density, and plain quadrature, to hold the package against."""

import itertools
from dataclasses import dataclass
from math import factorial, prod

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

import snpcvx as snp


@dataclass
class Reference:
    """A mixture of the paper's densities; each part is (weight, indices, theta, mean, scale)."""

    parts: list

    @property
    def density(self):
        densities = [snp.Density.from_coefficients(i, t, mean=m, scale=s) for _, i, t, m, s in self.parts]
        return snp.Density.mixture(densities, [part[0] for part in self.parts])

    @property
    def centre(self):
        return self.parts[0][3]

    @property
    def units(self):
        return np.linalg.norm(self.parts[0][4], axis=1)

    def pdf(self, x):
        total = 0.0
        for weight, indices, theta, mean, scale in self.parts:
            z = np.linalg.solve(scale, (x - mean).T)
            gaussian = np.exp(-(z**2).sum(axis=0) / 2) / (2 * np.pi) ** (len(z) / 2)
            total += weight * gaussian * squared_series(indices, theta, z) / abs(np.linalg.det(scale))
        return total

    def expect(self, function):
        """Gauss-Hermite quadrature, exact for polynomials."""
        nodes, weights = hermite_e.hermegauss(14)
        total = 0.0
        for weight, indices, theta, mean, scale in self.parts:
            z, w = tensor_rule([(nodes, weights / weights.sum())] * len(mean))
            total += weight * (w * squared_series(indices, theta, z.T)) @ function(mean + z @ scale.T)
        return total

    def box(self, lower, upper, nodes=40):
        x, w = box_rule(lower, upper, nodes)
        return w @ self.pdf(x)


def squared_series(indices, theta, z):
    tables = [hermite_e.hermevander(row, np.max(indices)).T for row in z]
    terms = (
        t * prod(table[k] for table, k in zip(tables, a, strict=True))
        for a, t in zip(indices, theta, strict=True)
    )
    mass = 1 + sum(t * t * prod(map(factorial, a)) for a, t in zip(indices, theta, strict=True))
    return (1 + sum(terms)) ** 2 / mass


def tensor_rule(rules):
    points = np.stack(np.meshgrid(*(rule[0] for rule in rules), indexing="ij"), axis=-1)
    weights = prod(np.meshgrid(*(rule[1] for rule in rules), indexing="ij"))
    return points.reshape(-1, len(rules)), weights.ravel()


def box_rule(lower, upper, nodes=40):
    x, w = special.roots_legendre(nodes)
    return tensor_rule(
        [(a + (b - a) * (x + 1) / 2, w * (b - a) / 2) for a, b in zip(lower, upper, strict=True)]
    )


def random_reference(seed, dim, order=4, components=1, *, units=True):
    """Return a density with correlated frames and, with `units`, columns of very different size."""
    rng = np.random.default_rng(seed)
    indices = [a for a in itertools.product(range(order + 1), repeat=dim) if 1 <= sum(a) <= order]
    q = np.array([prod(map(factorial, a)) for a in indices])
    size = 10.0 ** rng.uniform(-3, 3, dim) if units else np.ones(dim)
    parts = []
    for weight in rng.dirichlet(np.full(components, 4.0)):
        correlated = np.eye(dim) + np.tril(
            rng.uniform(0.3, 0.8, (dim, dim)) * rng.choice([-1, 1], (dim, dim)), -1
        )
        scale = size[:, None] * correlated @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        theta = rng.normal(size=len(q)) / np.sqrt(q * len(q))
        parts.append((weight, indices, theta, size * rng.normal(3, 0.5, dim), scale))
    return Reference(parts)

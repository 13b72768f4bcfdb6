"""Measurements, fitted by least squares."""

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.families.family import Family
from tdg.families.links import IDENTITY


class Gaussian(Family):
    link_function = IDENTITY
    objective = "l2"
    covers_rows = True
    loss_name = "MSE"
    coefficient_units = "in the data's units"

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def unit_deviance(self, y: Floats, mean: Floats) -> Floats:
        return np.square(y - mean)


FAMILY = Gaussian()

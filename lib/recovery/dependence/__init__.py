"""The bivariate urn: the dependence between PD and LGD."""

"""Loan files, recovery urns and PD-LGD dependence."""

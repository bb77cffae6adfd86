"""Curve fitting: data, noise models, uncertainties and reports."""

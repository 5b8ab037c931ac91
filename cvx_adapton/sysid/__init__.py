"""Regression, realisations, order selection, confidence and excitation."""

"""Reads a PyMC model into factors. Only this package knows PyTensor ops and PyMC's versions."""

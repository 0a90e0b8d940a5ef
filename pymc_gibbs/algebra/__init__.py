"""Flat vector expressions in a canonical form, and what can be proved about them. No PyMC here."""

"""Turns statements over expressions into tapes of kernel calls, and runs them. No PyMC here."""

"""What exact conditionals give beyond draws: sharper estimates, the evidence, and checks."""

"""What every floor shares: errors, checks, data and its labels, parameters, families, systems and results."""

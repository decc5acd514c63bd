"""Studies, regret, the theory's bound, reports and export."""

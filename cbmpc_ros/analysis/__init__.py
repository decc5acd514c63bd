"""Studies, regret, reports and fitting to logs."""

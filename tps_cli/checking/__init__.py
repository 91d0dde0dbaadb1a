"""compare-dose, check-plan and the verdict."""

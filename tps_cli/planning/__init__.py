"""optimise-plan: from goals to leaves that deliver the dose."""

"""The parts of computing a delivery, which compute-dose and check-plan share."""

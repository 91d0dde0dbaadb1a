"""The file of beamlet doses, and the lists that go with it."""

"""compute-dose: the anatomy, what is delivered to it, and the sum of the beams' doses."""

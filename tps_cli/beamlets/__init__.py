"""The dose of every beamlet of many beams: a sparse near part, and a far part on a coarse grid."""

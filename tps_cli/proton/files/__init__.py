"""The files of the proton commands. They hold mm, or cm where a heading says so."""

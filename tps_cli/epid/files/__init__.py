"""RT Images, and the file of a panel's kernel."""

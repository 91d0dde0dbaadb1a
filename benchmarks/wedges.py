"""Hard wedges against measured scans that their fit did not see, and what a wedged field costs.

python -m benchmarks.wedges
"""

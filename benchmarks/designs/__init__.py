"""The simulated designs of `rates.py`.

Each module's `designs(args)` yields a name, the outputs' names, the number of runs, and
a function of a seed with its other arguments. That function returns the outputs.
"""

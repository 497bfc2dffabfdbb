"""Sweeps: some methods against any keys of a config, averaged over the same random cases.

    point   one method at one combination of the swept values; it gives one row of the table
    part    some consecutive cases of a point, which one job solves at once

sweep.py lists the points of the axes (axes.py), jobs.py solves their parts (point.py), store.py
keeps each result as it comes, and study.py makes the table and the figures.
"""

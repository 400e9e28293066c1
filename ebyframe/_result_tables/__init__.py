"""Reads the result tables and fitted models of other tools, for ``Estimates``.

A table rarely says whether its estimates are ratios, or its tests t tests. But it often holds more
figures than are needed, and those can check a guess. ``tables.read_results`` runs the steps:

1. ``headers`` finds the columns that could be the estimate, the standard error and so on.
2. ``readings`` lists every way to read them, and measures each against the redundant figures,
   allowing for the rounding of what was printed. ``recovery`` supplies degrees of freedom.
3. ``verdict`` grades the readings on a sample of rows, and words what the user is told.
4. ``tables`` takes the best, applies it to every row, and names the rows that contradict it.

``statsmodels_results`` stands apart, since a fitted model needs no guessing.
"""

"""Make a problem smaller without changing its optimum, and give back exact values and duals.

The reductions are those of Andersen and Andersen, *Presolving in linear programming* (1995). Each
works on all snapshots at once, and none makes a row reach further in time than its parts did.
"""

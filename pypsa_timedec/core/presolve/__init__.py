"""Make a problem smaller without changing its optimum, and recover exact values and duals.

The reductions are those of Andersen and Andersen, *Presolving in linear programming* (1995). Each
works on all snapshots at once, and none makes a row span more snapshots than the original rows did.
"""

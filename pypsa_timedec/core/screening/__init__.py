"""An exact solve that hands the solver only the rows and columns that matter."""

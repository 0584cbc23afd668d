"""A sparse Cholesky factorisation, ordered by nested dissection in time, in compiled kernels.

The matrix is given by *cliques*: sets of nodes that are all neighbours of each other, as are the
rows that share a variable in the normal equations. Davis, *Direct Methods for Sparse Linear
Systems* (2006), explains the terms elimination tree, minimum degree, supernode and front.
"""

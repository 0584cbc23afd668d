"""A sparse Cholesky factorisation, cut at the seams, in compiled kernels that run on threads.

The matrix is given by *cliques*: sets of nodes that are all neighbours of each other, as are the
rows that share a variable in the normal equations. Davis, *Direct Methods for Sparse Linear
Systems* (2006), explains the words: elimination tree, minimum degree, supernode and front.
"""

"""The solver of `pypsa_timedec`: arrays in, arrays out. It imports neither PyPSA nor linopy.

`driver.solve` is the way in. This is no public interface.
"""

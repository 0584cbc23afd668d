"""Write results into the network, and name a run's findings."""

"""What carries out any study: the run, its ledger and inputs, and the servers and workers behind it."""

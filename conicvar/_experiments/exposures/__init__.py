"""Any known randomisation: the Horvitz-Thompson estimate, with a bound on its variance."""

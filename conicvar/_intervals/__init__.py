"""From a variance to a test or an interval."""

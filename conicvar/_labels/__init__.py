"""Row labels: ids as integer codes, and periods in time order."""

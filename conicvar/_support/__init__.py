"""What every layer leans on: errors, input checks, files, threads, progress and reports."""

"""What the broker knows of each job, and how each kind of job answers reports."""

"""An index's factsheet, as one HTML file with no script and no link to anything else."""

"""What every layer uses: errors, units, threads and compilation."""

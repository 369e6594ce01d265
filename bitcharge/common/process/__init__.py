"""What every program needs: flags, a clock, a log and an orderly end."""

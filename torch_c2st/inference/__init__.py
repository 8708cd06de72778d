"""What every answer stands on: fit, residualise, sum and calibrate. See docs/default-test.md."""

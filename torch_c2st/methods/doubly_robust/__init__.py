"""The default test, in steps: features of Y, places in X, a projection, and calibration."""

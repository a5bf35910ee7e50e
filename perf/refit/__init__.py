"""The package's fitted constants, measured again and printed beside the values in use."""

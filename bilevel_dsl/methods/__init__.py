"""The methods, which propose points and bounds. `contract` says what one is."""

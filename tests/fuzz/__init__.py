"""Coverage-guided fuzzing under AddressSanitizer: `make fuzz`."""

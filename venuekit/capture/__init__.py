"""The recording format: its records, the writer and the reader."""
